//! Tells the code page of a file that is not UTF-8, or says why it cannot be told.
//!
//! `chardetng` always has an answer, even for one letter. It is taken only if it spells words, and
//! on little evidence only if no other code page does so as well.

use std::collections::BTreeSet;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    Encoding, ISO_8859_2, UTF_8, WINDOWS_1250, WINDOWS_1252, WINDOWS_1254, WINDOWS_1257,
};
use mooring_core::Result;
use mooring_core::text::excerpt;

use crate::lines::{Lines, Units};
use crate::source::Source;

const SAMPLE_BYTES: usize = 256 << 10;
/// From this many different words on, the detector may decide between two sensible readings.
const ENOUGH_WORDS: usize = 8;
/// The same for other scripts, in bytes.
const ENOUGH_BYTES: usize = 12;

/// The letters beyond ASCII of each language that a Latin code page serves.
const ALPHABETS: [(&Encoding, &str); 5] = [
    (
        WINDOWS_1252,
        "àâçéèêëîïôùûüÿœ äöüßé áéíóúñü áàâãçéêíóôõú àèéìòùïíóúç åäöé æøåé áðéíóúýþæö äöõüšž",
    ),
    (WINDOWS_1250, CENTRAL_EUROPEAN),
    (ISO_8859_2, CENTRAL_EUROPEAN),
    (WINDOWS_1254, "çğıİöşüâîû äöüßé"),
    (WINDOWS_1257, "ąčęėįšųūž āčēģīķļņšūž äöõüšž äöüßé"),
];
const CENTRAL_EUROPEAN: &str =
    "áčďéěíňóřšťúůýž áäčďéíľňóôšťúýž ąćęłńóśźż áéíóöőúüű čćđšž ăâîşţ äöüßé çë";

pub(crate) enum Verdict {
    Is(&'static Encoding),
    Unsure(String),
}

/// Reads the whole file.
pub(crate) fn survey(source: &dyn Source) -> Result<Verdict> {
    let mut lines = Lines::new(Units::Bytes, 0..u64::MAX);
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let (mut words, mut sampled) = (BTreeSet::new(), 0);
    let (mut number, mut valid, mut invalid) = (0u64, 0u64, 0u64);
    let (mut first_valid, mut first_invalid) = (None, None);
    while let line @ [_, ..] = lines.next(source, 0)? {
        number += 1;
        if line.is_ascii() {
            continue;
        }
        // No code page has a byte below `0` inside a character.
        let parts = line.split(|byte| *byte < b'0' || b":;<=>?".contains(byte));
        for word in parts.filter(|word| !word.is_ascii()) {
            if str::from_utf8(word).is_ok() {
                valid += 1;
                first_valid.get_or_insert(number);
                continue;
            }
            invalid += 1;
            first_invalid.get_or_insert(number);
            if sampled < SAMPLE_BYTES && !words.contains(word) {
                sampled += word.len();
                detector.feed(word, false);
                detector.feed(b" ", false);
                words.insert(word.to_vec());
            }
        }
    }
    let Some(first_invalid) = first_invalid else { return Ok(Verdict::Is(UTF_8)) };
    detector.feed(b"", true);
    let guess = detector.guess(None, Utf8Detection::Deny);
    // A short word of an East Asian code page can be valid UTF-8 by chance. That does no harm
    // unless a reader has already taken it as such.
    let by_chance = |line| !guess.is_single_byte() && valid * 10 < invalid && line >= first_invalid;
    Ok(match first_valid {
        Some(line) if !by_chance(line) => Verdict::Unsure(format!(
            "the file mixes encodings: line {line} has UTF-8, and line {first_invalid} has bytes \
             that are not UTF-8"
        )),
        _ => judge(guess, &words),
    })
}

/// The words of the file as one code page spells them.
struct Reading {
    encoding: &'static Encoding,
    words: Vec<String>,
    /// How many of them are no words at all, and how many more mix the letters of two languages.
    garbled: usize,
    mixed: usize,
}

impl Reading {
    fn new(encoding: &'static Encoding, words: &BTreeSet<Vec<u8>>) -> Self {
        let decode = |word: &Vec<u8>| encoding.decode_without_bom_handling(word).0.into_owned();
        let words: Vec<_> = words.iter().map(decode).collect();
        let (mut garbled, mut mixed) = (0, 0);
        match ALPHABETS.iter().find(|(latin, _)| *latin == encoding) {
            Some((_, alphabets)) => {
                let every_letter = alphabets.replace(' ', "");
                for word in words.iter().filter(|word| !is_latin_word(word, alphabets)) {
                    *if is_latin_word(word, &every_letter) { &mut mixed } else { &mut garbled } +=
                        1;
                }
            }
            None => garbled = words.iter().filter(|word| !is_other_word(word, encoding)).count(),
        }
        Self { encoding, words, garbled, mixed }
    }

    fn oddness(&self) -> usize {
        2 * self.garbled + self.mixed
    }
}

fn judge(guess: &'static Encoding, words: &BTreeSet<Vec<u8>>) -> Verdict {
    let guessed = Reading::new(guess, words);
    let is_latin = ALPHABETS.iter().any(|(latin, _)| *latin == guess);
    let letters = guessed.words.iter().flat_map(|word| word.chars()).filter(|c| !c.is_ascii());
    // The East Asian code pages share their bytes, and a letter that repeats tells them no better apart.
    let different = letters.clone().collect::<BTreeSet<_>>().len();
    let bytes = if guess.is_single_byte() { letters.count() } else { 2 * different };
    let enough = if is_latin { words.len() >= ENOUGH_WORDS } else { bytes >= ENOUGH_BYTES };
    if enough && guessed.oddness() * 5 <= words.len() {
        return Verdict::Is(guess);
    }
    // Windows does not save ISO 8859-2, so it counts only if the detector names it.
    let rivals = [WINDOWS_1252, WINDOWS_1250, WINDOWS_1254, WINDOWS_1257];
    let rivals = rivals.map(|encoding| Reading::new(encoding, words));
    let trusted = (is_latin || enough).then_some(&guessed);
    let best = trusted.into_iter().chain(&rivals).min_by_key(|reading| reading.oddness());
    let cause = "the file is not UTF-8, and its code page cannot be told";
    let Some(best) = best.filter(|best| best.garbled * 4 <= words.len()) else {
        let example = excerpt(guessed.words.first().map_or("", String::as_str));
        return Verdict::Unsure(format!(
            "{cause}: it may be {}, which gives {example}",
            guess.name()
        ));
    };
    let mut as_good = rivals.iter().filter(|rival| rival.oddness() == best.oddness());
    let difference = as_good.find_map(|rival| {
        Some((rival.encoding, best.words.iter().zip(&rival.words).find(|(a, b)| a != b)?))
    });
    let Some((other, (one, another))) = difference else { return Verdict::Is(best.encoding) };
    Verdict::Unsure(format!(
        "{cause}: {} in {} is {} in {}",
        excerpt(one),
        best.encoding.name(),
        excerpt(another),
        other.name()
    ))
}

fn is_latin_word(word: &str, alphabets: &str) -> bool {
    let is_punctuation = |c: char| "‘’‚“”„«»–—…•·´¿¡®™©°ºª×\u{a0}\u{ad}".contains(c);
    let is_break = |c: char| is_punctuation(c) || c.is_ascii() && !c.is_ascii_alphabetic();
    // Other scripts, read as Latin, give runs of accents and signs.
    if word.chars().count() > 1 && !word.contains(|c: char| c.is_ascii_alphanumeric()) {
        return false;
    }
    word.split(is_break).filter(|part| !part.is_ascii()).all(|part| {
        let is_sign = part.chars().all(|c| "€£¥¢§±µ½¼¾²³‰÷".contains(c));
        let is_unit = part.len() <= 4 && (part.starts_with('µ') || part.ends_with(['²', '³']));
        is_sign || is_unit || is_spelled(part, alphabets)
    })
}

fn is_spelled(word: &str, alphabets: &str) -> bool {
    let lower = |c: char| if c == 'İ' { c } else { c.to_lowercase().next().unwrap_or(c) };
    let letters: Vec<char> = word.chars().map(lower).collect();
    let is_vowel = |c: &char| "aeiouyàáâãäåæèéêëìíîïòóôõöøùúûüýÿœăąęěőůűıİāēėīįūų".contains(*c);
    let vowel_at = |at: usize| letters.get(at).is_some_and(is_vowel);
    // Where two code pages both have a letter for a byte, its neighbours often tell them apart.
    let fits = |at: usize| match letters[at..] {
        ['ň', 'o', 'v', ..] => true,
        ['ň', 'e' | 'i' | 'o', ..] | ['ă' | 'ć' | 'ń', 'o' | 'e', ..] => false,
        ['č' | 'ř' | 'ň' | 'ć' | 'ń' | 'ļ', ..] => {
            at == 0 || vowel_at(at - 1) || vowel_at(at + 1)
        }
        ['ã' | 'õ', ..] if alphabets.contains('ã') => at > 0,
        ['ą' | 'ę' | 'ğ', ..] => at > 0,
        ['ė', ..] => at == 0 || !vowel_at(at - 1),
        ['ē' | 'ķ', 'a' | 'o' | 'u', ..] | ['ų', _, ..] => false,
        ['ķ', ..] => vowel_at(at + 1),
        ['į', _, ..] => at == 0,
        ['ñ', ..] => vowel_at(at + 1),
        _ => true,
    };
    let foreign = || letters.iter().filter(|c| !c.is_ascii());
    alphabets.split(' ').any(|alphabet| foreign().all(|c| alphabet.contains(*c)))
        && letters.iter().any(is_vowel)
        && (letters.len() < 3 || foreign().count() < letters.len())
        && (0..letters.len()).all(fits)
        && !changes_to_capital(word)
}

fn is_other_word(word: &str, encoding: &'static Encoding) -> bool {
    let mixes = |(a, b): (char, char)| {
        a.is_alphabetic() && b.is_alphabetic() && a.is_ascii() != b.is_ascii()
    };
    let pairs = || word.chars().zip(word.chars().skip(1));
    let damaged = word.contains(|c: char| c == '\u{fffd}' || c.is_control());
    !(damaged || changes_to_capital(word) || encoding.is_single_byte() && pairs().any(mixes))
}

fn changes_to_capital(word: &str) -> bool {
    let mut pairs = word.chars().zip(word.chars().skip(1));
    pairs.any(|(a, b)| a.is_lowercase() && a != 'ß' && b.is_uppercase() && !b.is_ascii())
}
