//! `byte_test` and `byte_jump`, which read a number from a buffer.

/// How a number is written.
#[derive(Debug, Default)]
pub struct Field {
    pub len: usize,
    is_little_endian: bool,
    /// `None` for binary.
    radix: Option<u32>,
    mask: Option<u64>,
}

impl Field {
    /// Returns the number, and how many of the bytes it took.
    pub fn read(&self, bytes: &[u8]) -> Option<(u64, usize)> {
        let bytes = bytes.get(..self.len)?;
        let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        let (value, len) = match self.radix {
            Some(radix) => read_digits(bytes, radix)?,
            None if self.is_little_endian => (bytes.iter().rev().fold(0, append), self.len),
            None => (bytes.iter().fold(0, append), self.len),
        };
        Some((self.mask.map_or(value, |mask| (value & mask) >> mask.trailing_zeros()), len))
    }

    /// Takes a word that both options have.
    fn modify(&mut self, word: &str) -> Option<()> {
        match word {
            "big" | "little" => self.is_little_endian = word == "little",
            "string" => self.radix = self.radix.or(Some(10)),
            "dec" => self.radix = Some(10),
            "hex" => self.radix = Some(16),
            "oct" => self.radix = Some(8),
            _ => self.mask = Some(number(word.strip_prefix("bitmask")?).filter(|mask| *mask > 0)?),
        }
        Some(())
    }

    const fn is_valid(&self) -> bool {
        self.len <= if self.radix.is_some() { 10 } else { 8 }
    }
}

/// As C's `strtoul`, which Snort uses.
fn read_digits(bytes: &[u8], radix: u32) -> Option<(u64, usize)> {
    let mut rest = bytes.trim_ascii_start();
    if let (16, [b'0', b'x' | b'X', digits @ ..]) = (radix, rest) {
        rest = digits;
    }
    let digits = rest.iter().map_while(|byte| char::from(*byte).to_digit(radix));
    let (value, count) =
        digits.fold((0, 0), |(value, count), it| (value * u64::from(radix) + u64::from(it), count + 1));
    (count > 0).then_some((value, bytes.len() - rest.len() + count))
}

fn number(text: &str) -> Option<u64> {
    let text = text.trim();
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// An offset or a distance, within Snort's bounds.
pub fn offset(text: &str) -> Option<isize> {
    text.trim().parse::<isize>().ok().filter(|it| it.unsigned_abs() <= u16::MAX.into())
}

/// Where a field is.
pub struct Place {
    pub skip: isize,
    pub is_relative: bool,
}

#[derive(Debug)]
pub struct ByteTest {
    pub field: Field,
    operator: fn(u64, u64) -> bool,
    is_negated: bool,
    value: u64,
}

impl ByteTest {
    pub fn parse(text: &str) -> Option<(Self, Place)> {
        let mut words = text.split(',').map(str::trim);
        let mut field = Field { len: words.next()?.parse().ok().filter(|len| *len > 0)?, ..Field::default() };
        let sign = words.next().filter(|word| !word.is_empty())?;
        let operator: fn(u64, u64) -> bool = match sign.strip_prefix('!').unwrap_or(sign) {
            "" | "=" => |read, value| read == value,
            "<" => |read, value| read < value,
            ">" => |read, value| read > value,
            "<=" => |read, value| read <= value,
            ">=" => |read, value| read >= value,
            "&" => |read, value| read & value != 0,
            "^" => |read, value| read ^ value != 0,
            _ => return None,
        };
        let (value, mut place) = (number(words.next()?)?, Place { skip: offset(words.next()?)?, is_relative: false });
        for word in words {
            match word {
                "relative" => place.is_relative = true,
                _ => field.modify(word)?,
            }
        }
        field.is_valid().then_some((Self { field, operator, is_negated: sign.starts_with('!'), value }, place))
    }

    pub fn holds(&self, bytes: &[u8]) -> bool {
        self.field.read(bytes).is_some_and(|(read, _)| (self.operator)(read, self.value) != self.is_negated)
    }
}

#[derive(Debug, Default)]
enum Origin {
    #[default]
    AfterField,
    Beginning,
    End,
}

#[derive(Debug, Default)]
pub struct ByteJump {
    field: Field,
    multiplier: u64,
    aligns: bool,
    origin: Origin,
    post_offset: isize,
}

impl ByteJump {
    pub fn parse(text: &str) -> Option<(Self, Place)> {
        let mut words = text.split(',').map(str::trim);
        let field = Field { len: words.next()?.parse().ok()?, ..Field::default() };
        let mut jump = Self { field, multiplier: 1, ..Self::default() };
        let mut place = Place { skip: offset(words.next()?)?, is_relative: false };
        for word in words {
            match word.split_once(' ').unwrap_or((word, "")) {
                ("relative", "") => place.is_relative = true,
                ("align", "") => jump.aligns = true,
                ("from_beginning", "") => jump.origin = Origin::Beginning,
                ("from_end", "") => jump.origin = Origin::End,
                ("multiplier", value) => jump.multiplier = number(value)?,
                ("post_offset", value) => jump.post_offset = offset(value)?,
                _ => jump.field.modify(word)?,
            }
        }
        jump.field.is_valid().then_some((jump, place))
    }

    /// The new cursor. `bytes` is the rest of the buffer from the position `at`.
    pub fn target(&self, bytes: &[u8], at: usize) -> Option<usize> {
        let (value, len) = self.field.read(bytes)?;
        let distance = value.checked_mul(self.multiplier)?.checked_next_multiple_of(if self.aligns { 4 } else { 1 })?;
        let end = at + bytes.len();
        let origin = match self.origin {
            Origin::AfterField => at + len,
            Origin::Beginning => 0,
            Origin::End => end,
        };
        origin.checked_add(distance.try_into().ok()?)?.checked_add_signed(self.post_offset).filter(|it| *it <= end)
    }
}
