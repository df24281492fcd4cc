//! The text rules that every back end shares, and wording for messages.

/// The form in which the case-insensitive operators compare a character.
///
/// Latin, Greek and Cyrillic letters fold to lower case one for one, and a final sigma to `σ`.
/// Accents stay, and so do other scripts and `İ`, whose lower case is two characters.
pub fn fold(c: char) -> char {
    match c {
        '\0'..='\x7f' => c.to_ascii_lowercase(),
        'ς' => 'σ',
        '\u{c0}'..='\u{52f}' | '\u{1e00}'..='\u{1fff}' => {
            let mut lower = c.to_lowercase();
            lower.next().filter(|_| lower.len() == 0).unwrap_or(c)
        }
        _ => c,
    }
}

/// Every character that [`fold`]s to the same as `c`, itself included.
///
/// With these as a character class, an engine matches case-insensitively without relying on its
/// own idea of lower case.
pub fn case_variants(c: char) -> Vec<char> {
    let folded = fold(c);
    let cased = ('A'..='z').chain('\u{c0}'..='\u{52f}').chain('\u{1e00}'..='\u{1fff}');
    let mut variants = vec![folded];
    if folded.is_lowercase() {
        variants.extend(cased.filter(|other| *other != folded && fold(*other) == folded));
    }
    variants
}

/// One element of a [`Pattern`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    /// This character.
    Char(char),
    /// Any one character: `_`.
    One,
    /// Any run of characters, also none: `%`.
    Any,
}

/// A `like` pattern: `%` is any run of characters, `_` is one, and a backslash makes the next
/// character plain.
///
/// ```
/// use mooring_core::text::Pattern;
///
/// assert!(Pattern::new("ør%", true).matches("Ørje"));
/// assert!(!Pattern::new("ør%", true).matches("Orje"));
/// assert!(!Pattern::new(r"a\_c", false).matches("abc"));
/// ```
#[derive(Clone, Debug)]
pub struct Pattern {
    tokens: Vec<Token>,
    ignore_case: bool,
}

impl Pattern {
    /// Reads a pattern. A backslash at the very end stands for itself.
    pub fn new(pattern: &str, ignore_case: bool) -> Self {
        let plain = |c| Token::Char(if ignore_case { fold(c) } else { c });
        let mut tokens = Vec::new();
        let mut chars = pattern.chars();
        while let Some(c) = chars.next() {
            match c {
                '%' if tokens.last() == Some(&Token::Any) => {}
                '%' => tokens.push(Token::Any),
                '_' => tokens.push(Token::One),
                '\\' => tokens.push(plain(chars.next().unwrap_or('\\'))),
                _ => tokens.push(plain(c)),
            }
        }
        Self { tokens, ignore_case }
    }

    /// Its elements; folded if it ignores case.
    pub fn tokens(&self) -> &[Token] {
        &self.tokens
    }

    /// Whether the whole of `text` matches.
    pub fn matches(&self, text: &str) -> bool {
        let (mut tokens, mut chars) = (self.tokens.iter(), text.chars());
        // Only the latest `%` ever needs to take more, which keeps the work quadratic at worst.
        let mut retry: Option<(std::slice::Iter<'_, Token>, std::str::Chars<'_>)> = None;
        loop {
            let matched = match tokens.next() {
                Some(Token::Any) => {
                    retry = Some((tokens.clone(), chars.clone()));
                    true
                }
                Some(Token::One) => chars.next().is_some(),
                Some(Token::Char(wanted)) => chars
                    .next()
                    .is_some_and(|c| *wanted == if self.ignore_case { fold(c) } else { c }),
                None if chars.next().is_none() => return true,
                None => false,
            };
            if !matched {
                let Some((after, from)) = &mut retry else { return false };
                if from.next().is_none() {
                    return false;
                }
                (tokens, chars) = (after.clone(), from.clone());
            }
        }
    }
}

/// `; did you mean "total"?` for the candidate nearest to `name`, or the candidates themselves if
/// none is near and they are few. Made to end a message.
pub fn did_you_mean<S: AsRef<str>>(name: &str, candidates: impl IntoIterator<Item = S>) -> String {
    let candidates: Vec<S> = candidates.into_iter().collect();
    let wanted: String = name.chars().take(200).flat_map(char::to_lowercase).collect();
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let shared_start = candidate.starts_with(&wanted) || wanted.starts_with(&candidate);
        strsim::normalized_damerau_levenshtein(&wanted, &candidate)
            + if shared_start { 0.25 } else { 0.0 }
    };
    let names = || candidates.iter().map(AsRef::as_ref);
    match names().rev().map(|name| (likeness(name), name)).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, nearest)) if score >= 0.5 => format!("; did you mean \"{nearest}\"?"),
        Some(_) if candidates.len() <= 24 => {
            format!("; known: {}", names().collect::<Vec<_>>().join(", "))
        }
        _ => String::new(),
    }
}

/// The text in quotes, escaped and cut short, for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(40).and_then(|(end, _)| text.get(..end)) {
        Some(start) => format!("{start:?}…"),
        None => format!("{text:?}"),
    }
}
