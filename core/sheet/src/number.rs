//! Numbers as people write them: `1.234,5`, `1 234`, `(12.50)`.

use mooring_core::Decimal;

/// What a number shows about the decimal mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mark {
    /// It has neither point nor comma.
    Absent,
    /// The mark is a comma, or is a point.
    Comma(bool),
    /// As in `1,234`, its one point or comma may be the mark or may set off thousands.
    Either,
}

pub(crate) fn mark(text: &str) -> Mark {
    let bytes = text.as_bytes();
    let Some(last) = bytes.iter().rposition(|byte| matches!(byte, b'.' | b',')) else {
        return Mark::Absent;
    };
    let is_comma = bytes[last] == b',';
    if bytes[..last].contains(&bytes[last]) {
        return Mark::Comma(!is_comma);
    }
    let whole = text[..last].trim_start_matches(['-', '+', '−', '(', ' ']);
    let fraction = text[last + 1..].trim_end_matches(['-', ')', ' ']);
    let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let could_group =
        fraction.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0');
    if could_group && digits(whole) && digits(fraction) {
        Mark::Either
    } else {
        Mark::Comma(is_comma)
    }
}

/// A number without grouping and with a point, held on the stack.
pub(crate) struct Plain {
    bytes: [u8; 96],
    length: usize,
}

impl Plain {
    pub(crate) fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }

    fn push(&mut self, text: &str) -> Option<()> {
        self.bytes.get_mut(self.length..self.length + text.len())?.copy_from_slice(text.as_bytes());
        self.length += text.len();
        Some(())
    }

    fn push_digits(&mut self, text: &str) -> Option<()> {
        text.bytes().all(|byte| byte.is_ascii_digit()).then(|| self.push(text))?
    }
}

/// The number, if it is well formed with that decimal mark.
pub(crate) fn plain(text: &str, comma: bool) -> Option<Plain> {
    let (mark, other) = if comma { (',', '.') } else { ('.', ',') };
    let negative = text
        .strip_prefix(['-', '−'])
        .or_else(|| text.strip_suffix('-'))
        .or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
    let unsigned = negative.or_else(|| text.strip_prefix('+')).unwrap_or(text).trim();
    let (number, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = number.split_once(mark).unwrap_or((number, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut plain = Plain { bytes: [0; 96], length: 0 };
    plain.push(if negative.is_some() { "-" } else { "" })?;
    let separators = [other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];
    match whole.chars().find(|c| separators.contains(c)) {
        None => plain.push_digits(whole)?,
        Some(separator) => {
            let last = whole.matches(separator).count();
            for (index, group) in whole.split(separator).enumerate() {
                // India sets off two digits at a time above the thousands.
                let sizes = match index {
                    0 if group.starts_with('0') => return None,
                    0 => 1..=3,
                    _ if index < last && separator == ',' => 2..=3,
                    _ => 3..=3,
                };
                sizes.contains(&group.len()).then(|| plain.push_digits(group))??;
            }
        }
    }
    if !fraction.is_empty() {
        plain.push(".")?;
        plain.push_digits(fraction)?;
    }
    plain.push(exponent)?;
    Some(plain)
}

/// A decimal that is written at its column's scale, as Mooring writes it, and fits in 64 bits.
#[inline]
pub(crate) fn at_scale(text: &str, precision: u8, scale: u8) -> Option<Decimal> {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let (whole, rest) =
        digits.split_at_checked(digits.len().checked_sub(usize::from(scale) + 1)?)?;
    let (b'.', fraction) = rest.split_first()? else { return None };
    if whole.is_empty() || digits.len() > usize::from(precision.min(18)) + 1 {
        return None;
    }
    let number = whole.iter().chain(fraction).try_fold(0, |number: i64, digit| {
        digit.is_ascii_digit().then(|| number * 10 + i64::from(digit - b'0'))
    })?;
    Some(Decimal::new(if digits.len() < text.len() { -number } else { number }, scale.into()))
}

/// For digits with at most a minus and one point that cannot be a thousands separator, whether there
/// is that point. `None` for anything else, which is for [`mark`].
#[inline]
pub(crate) fn shows_point(text: &str) -> Option<bool> {
    let unsigned = text.as_bytes().strip_prefix(b"-").unwrap_or(text.as_bytes());
    let whole = unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count();
    match &unsigned[whole..] {
        [] => Some(false),
        [b'.', rest @ ..] if rest.len() != 3 && rest.iter().all(u8::is_ascii_digit) => Some(true),
        _ => None,
    }
}
