//! GraphML. Nested graphs are flattened.

use roxmltree::{Document, Error, Node as Element, ParsingOptions};
use waybill_wire::text::printable;

use super::builder::GraphBuilder;
use super::coordinates::{self, CoordinateTexts};
use super::weights::{self, Weights};
use super::{FaultAt, MAX_NESTING};

/// The most elements and text nodes in a file, which bounds the parser's memory.
const MAX_XML_NODES: u32 = 4_000_000;

pub fn parse(text: &str) -> Result<GraphBuilder, FaultAt> {
    check_nesting(text)?;
    // XML allows nothing before its declaration, but a pasted file often has a blank line there.
    let start = text.len() - text.trim_start().len();
    let options = ParsingOptions { nodes_limit: MAX_XML_NODES, ..Default::default() };
    let document =
        Document::parse_with_options(&text[start..], options).map_err(|error| explain(text, start, &error))?;
    let (root, offset_of) = (document.root_element(), |element: Element| start + element.range().start);
    if !root.has_tag_name("graphml") {
        return Err(FaultAt::new(
            offset_of(root),
            "this is XML, but not GraphML",
            "export the graph as GraphML or GML",
        ));
    }
    let mut graphs = children(root, "graph");
    let graph = graphs.next();
    if let Some(second) = graphs.next() {
        return Err(FaultAt::new(offset_of(second), "this is a second graph", "keep one to a file"));
    }
    let [label, name] = ["label", "name"].map(|name| Attribute::declared(root, "node", name));
    let coordinates = coordinates::KEYS.map(|name| Attribute::declared(root, "node", name));
    let relationship = Attribute::declared(root, "edge", "relationship");
    let weights = weights::KEYS.map(|name| Attribute::declared(root, "edge", name));
    let is_in_graph = |element: &Element| element.parent().is_some_and(|parent| parent.has_tag_name("graph"));
    let mut builder = GraphBuilder::default();
    for element in graph.iter().flat_map(Element::descendants).filter(is_in_graph) {
        match element.tag_name().name() {
            "node" => {
                let label = label.of(element).or_else(|| name.of(element)).or_else(|| yed_label(element));
                let (at, texts) = (offset_of(element), coordinates.each_ref().map(|it| it.of(element)));
                builder.add_node(element.attribute("id"), label.as_deref(), CoordinateTexts { at, texts })?;
            }
            "edge" => {
                let ends = ["source", "target"].map(|end| element.attribute(end));
                let default = || element.ancestors().find_map(|graph| graph.attribute("edgedefault"));
                let directed = element.attribute("directed").or_else(default).map(weights::direction);
                let texts = weights.each_ref().map(|it| it.of(element));
                let weights = Weights { at: offset_of(element), texts, directed };
                builder.add_edge(ends, relationship.of(element).as_deref(), weights)?;
            }
            "hyperedge" => {
                return Err(FaultAt::new(offset_of(element), "a hyperedge is no link", "write an edge for each pair"));
            }
            _ => {}
        }
    }
    Ok(builder)
}

/// What a `<key>` declares.
struct Attribute<'a> {
    key: &'a str,
    default: Option<String>,
}

impl<'a> Attribute<'a> {
    /// If no `<key>` declares the attribute, its name is used as the key.
    fn declared(root: Element<'a, '_>, owner: &str, name: &'a str) -> Self {
        let declaration = children(root, "key").find(|key| {
            key.attribute("for").is_none_or(|kind| kind == owner || kind == "all")
                && key.attribute("attr.name").or(key.attribute("id")).is_some_and(|it| it.eq_ignore_ascii_case(name))
        });
        Self {
            key: declaration.and_then(|key| key.attribute("id")).unwrap_or(name),
            default: declaration.and_then(|key| children(key, "default").next()).map(content),
        }
    }

    fn of(&self, element: Element) -> Option<String> {
        let data = children(element, "data").find(|data| data.attribute("key") == Some(self.key));
        data.map(content).or_else(|| self.default.clone())
    }
}

/// yEd keeps a node's label with its shape.
fn yed_label(node: Element) -> Option<String> {
    children(node, "data").flat_map(|data| data.descendants()).find(|it| it.has_tag_name("NodeLabel")).map(content)
}

fn children<'a, 'text>(parent: Element<'a, 'text>, name: &'static str) -> impl Iterator<Item = Element<'a, 'text>> {
    parent.children().filter(move |child| child.has_tag_name(name))
}

fn content(element: Element) -> String {
    element.children().filter(Element::is_text).filter_map(|part| part.text()).collect()
}

/// The XML parser recurses, so the depth is checked before it sees the text.
fn check_nesting(text: &str) -> Result<(), FaultAt> {
    let (mut at, mut depth) = (0, 0_usize);
    while let Some(start) = text[at..].find('<').map(|offset| at + offset) {
        let rest = &text[start..];
        let opaque = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")]
            .into_iter()
            .find_map(|(open, close)| Some(rest.strip_prefix(open)?.find(close).map(|end| open.len() + end)));
        // The parser will report an unterminated tag.
        let Some(length) = opaque.unwrap_or_else(|| tag_length(rest)) else { break };
        if rest.starts_with("<!DOCTYPE") {
            return Err(FaultAt::new(start, "a DOCTYPE is not read", "remove it, since GraphML needs none"));
        } else if rest.starts_with("</") {
            depth = depth.saturating_sub(1);
        } else if opaque.is_none() && !rest[..length].ends_with('/') {
            depth += 1;
        }
        if depth > MAX_NESTING {
            return Err(FaultAt::new(
                start,
                format!("elements are nested more than {MAX_NESTING} deep"),
                "flatten them",
            ));
        }
        at = start + length;
    }
    Ok(())
}

/// The length up to the first `>` outside quotes.
fn tag_length(tag: &str) -> Option<usize> {
    let mut quote = None;
    tag.bytes().position(|byte| {
        match (byte, quote) {
            (b'"' | b'\'', None) => quote = Some(byte),
            _ if Some(byte) == quote => quote = None,
            _ => {}
        }
        byte == b'>' && quote.is_none()
    })
}

fn explain(text: &str, start: usize, error: &Error) -> FaultAt {
    let position = error.pos();
    let line_start: usize = text[start..].split_inclusive('\n').take(position.row as usize - 1).map(str::len).sum();
    let column: usize = text[start + line_start..].chars().take(position.col as usize - 1).map(char::len_utf8).sum();
    let at = start + line_start + column;
    match error {
        Error::NodesLimitReached => FaultAt::new(
            0,
            format!("it has more than {MAX_XML_NODES} elements and texts"),
            "use GML, which takes less memory",
        ),
        Error::UnclosedRootNode | Error::UnexpectedEndOfStream => FaultAt::new(
            text.trim_end().len(),
            "the file ends inside an element",
            "close it, or fetch the whole file again",
        ),
        Error::MalformedEntityReference(_) | Error::UnknownEntityReference(..) => {
            FaultAt::new(at, "this & starts no entity that XML knows", "write &amp; for an ampersand")
        }
        _ => {
            let problem = error.to_string().replace(&format!(" at {position}"), "");
            FaultAt::new(
                at,
                format!("this is not valid XML: {}", printable(&problem)),
                "mend it, or export the graph again",
            )
        }
    }
}
