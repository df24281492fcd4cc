//! A file's encoding: from its first bytes where they tell, otherwise when it first matters.

use std::sync::OnceLock;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use mooring_core::text::excerpt;
use mooring_core::{Error, ErrorKind, Result};

use crate::code_page::{self, Verdict};
use crate::lines::Units;
use crate::settings::advice;
use crate::source::{Source, fill};

pub(crate) struct Charset {
    pub(crate) units: Units,
    /// The length of the byte-order mark.
    pub(crate) start: u64,
    /// Unset for as long as all that was read is valid UTF-8.
    known: OnceLock<&'static Encoding>,
}

impl Charset {
    /// A byte-order mark counts for more than `stated`, which may be meant for a whole folder.
    pub(crate) fn sniff(source: &dyn Source, stated: Option<&'static Encoding>) -> Result<Self> {
        let mut head = [0; 1024];
        let length = fill(source, 0, &mut head)?;
        let head = &head[..length];
        let foreign = match head {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => "a workbook or an archive",
            [0x1f, 0x8b, ..] => "compressed",
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32",
            _ => "",
        };
        if !foreign.is_empty() {
            let message = format!("the file is {foreign}; save it as text in UTF-8");
            return Err(Error::new(ErrorKind::InvalidData, message));
        }
        let (encoding, start) = match Encoding::for_bom(head) {
            Some((encoding, length)) => (Some(encoding), length as u64),
            None => (stated.or_else(|| unmarked_utf16(head)), 0),
        };
        let units = encoding.map_or(Units::Bytes, units);
        Ok(Self { units, start, known: encoding.map(OnceLock::from).unwrap_or_default() })
    }

    /// Records that the whole file was read as UTF-8, which saves a writer from checking.
    pub(crate) fn read_to_end(&self) {
        self.known.get_or_init(|| UTF_8);
    }

    /// The encoding, from a pass over the whole file if need be.
    pub(crate) fn settle(&self, source: &dyn Source) -> Result<&'static Encoding> {
        if let Some(known) = self.known.get() {
            return Ok(known);
        }
        match code_page::survey(source)? {
            Verdict::Is(encoding) => Ok(self.known.get_or_init(|| encoding)),
            Verdict::Unsure(why) => {
                let remedy = advice("encoding", "the right one, or save the file as UTF-8");
                Err(Error::new(ErrorKind::Config, format!("{why}; {remedy}")))
            }
        }
    }

    /// Appends a line to `text`.
    #[inline]
    pub(crate) fn decode(&self, source: &dyn Source, line: &[u8], text: &mut String) -> Result<()> {
        if self.known.get().is_none_or(|known| *known == UTF_8)
            && let Ok(line) = str::from_utf8(line)
        {
            text.push_str(line);
            return Ok(());
        }
        transcode(self.settle(source)?, line, text)
    }
}

pub(crate) fn units(encoding: &'static Encoding) -> Units {
    match encoding {
        little if little == UTF_16LE => Units::Little,
        big if big == UTF_16BE => Units::Big,
        _ => Units::Bytes,
    }
}

/// Text has no NUL, but in UTF-16 every delimiter, digit and line end has a zero byte.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |skip| head.iter().skip(skip).step_by(2).filter(|byte| **byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    let (encoding, most, fewest) =
        if odd > even { (UTF_16LE, odd, even) } else { (UTF_16BE, even, odd) };
    (most > 2 * fewest && most * 40 > head.len()).then_some(encoding)
}

fn transcode(encoding: &'static Encoding, bytes: &[u8], text: &mut String) -> Result<()> {
    let (decoded, malformed) = encoding.decode_without_bom_handling(bytes);
    text.push_str(&decoded);
    match decoded.find('\u{fffd}').filter(|_| malformed) {
        None => Ok(()),
        Some(at) => {
            let from = decoded.floor_char_boundary(at.saturating_sub(16));
            let (near, name) = (excerpt(decoded[from..].trim_end()), encoding.name());
            Err(Error::new(ErrorKind::InvalidData, format!("{near} is not valid {name}")))
        }
    }
}

/// Turns the UTF-8 in `out` from `start` on into `encoding`.
pub(crate) fn encode(encoding: &'static Encoding, out: &mut Vec<u8>, start: usize) -> Result<()> {
    if encoding == UTF_8 {
        return Ok(());
    }
    let text = String::from_utf8_lossy(&out.split_off(start)).into_owned();
    match units(encoding) {
        Units::Little => out.extend(text.encode_utf16().flat_map(u16::to_le_bytes)),
        Units::Big => out.extend(text.encode_utf16().flat_map(u16::to_be_bytes)),
        Units::Bytes => {
            // Reading back also catches a look-alike put in its place, as Shift_JIS does for ¥.
            let keeps = |text: &str| {
                encoding.decode_without_bom_handling(&encoding.encode(text).0).0 == text
            };
            if !keeps(&text) {
                let lost = text.chars().find(|c| !keeps(&c.to_string())).unwrap_or('\u{fffd}');
                let name = encoding.name();
                let message =
                    format!("the file is in {name}, which has no {lost:?}; save it as UTF-8");
                return Err(Error::new(ErrorKind::InvalidValue, message));
            }
            out.extend_from_slice(&encoding.encode(&text).0);
        }
    }
    Ok(())
}

/// The text of a small file as an editor may have saved it: UTF-8 or UTF-16, with or without a
/// byte-order mark, or a Windows code page. Line ends stay as they are.
///
/// # Errors
/// `Config` if the code page cannot be told, and `InvalidData` if the text is damaged.
///
/// ```
/// assert_eq!(mooring_sheet::decode_text(b"city = 'K\xf6ln'")?, "city = 'Köln'");
/// # Ok::<(), mooring_core::Error>(())
/// ```
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    // The file may hold passwords, so no message quotes it.
    let unreadable = |error: Error| {
        let kind = error.kind();
        let line = bytes.split(|byte| *byte == b'\n').position(|l| str::from_utf8(l).is_err());
        let line = line.map(|index| format!(" (line {})", index + 1)).unwrap_or_default();
        let why = "its encoding is damaged or cannot be told; save it as UTF-8";
        error.reworded(kind, format!("the file is not UTF-8{line}, and {why}"))
    };
    let charset = Charset::sniff(&bytes, None)?;
    let mut text = String::new();
    charset.decode(&bytes, &bytes[charset.start as usize..], &mut text).map_err(unreadable)?;
    Ok(text)
}
