//! Writes sites' numbers back into their description, so that each keeps its ports and vnodes as others come and go.

use std::fs;

use waybill_network::description::{Description, Numbers, Site};
use waybill_settings::save;

/// Writes into the description any numbers that do not follow from it, since a new site has nothing else to go by.
///
/// Returns a warning if there were any.
pub fn record(description: &Description) -> Option<String> {
    let (sites, path) = (description.sites(), description.source.path());
    if description.assign_numbers(&Numbers::new()).is_ok_and(|plain| sites.iter().map(|site| site.number).eq(plain)) {
        return None;
    }
    let is_moved = |(site, position): &(&Site, u16)| site.stated_number.is_none() && site.number != *position;
    let moved: Vec<_> = sites.iter().zip(1..).filter(is_moved).map(|(site, _)| site).collect();
    let old = description.source.text();
    let mut new = old.to_owned();
    for Site { number, table, name_end, .. } in moved.iter().rev() {
        if old[table.span().start..].starts_with('{') {
            new.insert_str(*name_end, &format!(", number = {number}"));
        } else {
            let line_end = old[*name_end..].find('\n').map_or(old.len(), |len| name_end + len);
            new.insert_str(line_end, &format!("\nnumber = {number}"));
        }
    }
    // Rewrite the file only if its byte order mark and line endings can be preserved exactly.
    let saved = path.is_file().then(|| fs::read(path).ok()).flatten();
    let forms = [("", "\n"), ("", "\r\n"), ("\u{feff}", "\n"), ("\u{feff}", "\r\n")];
    let encode = |(mark, ending): (&str, &str), text: &str| mark.to_owned() + &text.replace('\n', ending);
    let form = forms.into_iter().find(|form| saved.as_deref() == Some(encode(*form, old).as_bytes()));
    let is_recorded = form.is_some_and(|form| save::output(path, &encode(form, &new)).is_ok());
    let list: Vec<_> = moved.iter().map(|site| format!("number = {} for {}", site.number, site.name)).collect();
    let (path, list) = (path.display(), list.join(", "));
    Some(match is_recorded {
        true => format!("{path} now has {list}, so that no site is renumbered; give any new site this version of it"),
        false => format!("{path} could not be rewritten; add {list}, before any new site uses it"),
    })
}
