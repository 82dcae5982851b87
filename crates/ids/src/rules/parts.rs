//! Divides a signature's checks into parts that can match at different times.

use super::signature::{Buffer, Check, Part, Test};

/// A shorter literal turns up by chance in any long stream, so remembering it would cause false matches.
const MIN_REMEMBERED_LEN: usize = 4;

/// `resets` has the places among the checks at which `file_data` or `pkt_data` put a buffer's cursor at its start.
pub fn divide(checks: Vec<Check>, resets: &[(usize, Buffer)]) -> Vec<Part> {
    let mut parts = Vec::<Part>::new();
    // For each buffer, the part that last moved its cursor.
    let mut cursors = [None::<usize>; Buffer::COUNT];
    for (place, mut check) in checks.into_iter().enumerate() {
        resets.iter().filter(|(at, _)| *at == place).for_each(|(_, buffer)| cursors[*buffer as usize] = None);
        let cursor = &mut cursors[check.buffer as usize];
        check.is_relative &= cursor.is_some();
        let previous = cursor.filter(|_| check.is_relative);
        let index = match previous {
            Some(index) if !(parts[index].is_remembered && check.follows_at_any_distance() && check.skip >= 0) => index,
            after => {
                parts.push(Part { buffer: check.buffer, after, ..Part::default() });
                parts.len() - 1
            }
        };
        if check.moves_cursor() {
            *cursor = Some(index);
        }
        parts[index].is_remembered |=
            check.buffer.is_streaming() && check.literal().is_some_and(|bytes| bytes.len() >= MIN_REMEMBERED_LEN);
        parts[index].checks.push(check);
    }
    for part in &mut parts {
        part.extent = extent(&part.checks);
        part.checks.shrink_to_fit();
    }
    parts.shrink_to_fit();
    parts
}

fn extent(checks: &[Check]) -> Option<usize> {
    let (first, rest) = checks.split_first()?;
    rest.iter().try_fold(first.literal()?.len(), |sum, check| {
        let len = match &check.test {
            Test::Bytes { .. } => check.span?,
            Test::AnyByte => 1,
            Test::ByteTest(test) => test.field.len,
            Test::Pcre(_) | Test::ByteJump(_) => return None,
        };
        Some(sum + check.skip.max(0).unsigned_abs() + len)
    })
}
