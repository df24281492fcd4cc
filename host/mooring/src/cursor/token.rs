//! A cursor's position as text: URL-safe base64 of a format byte, the query's fingerprint, a JSON
//! body, and a CRC-32 of all that.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::criteria::Query;
use crate::criteria::filter::{Node, Test};
use crate::error::{Result, error};
use crate::query::keyset::Position;
use crate::value::{Type, Value};

const FORMAT: u8 = 1;

#[derive(Debug, PartialEq)]
pub(super) struct Token {
    pub(super) backward: bool,
    /// `None` starts at an end.
    pub(super) position: Option<Position>,
}

/// Stands for a class, filter and order. It is the same in every process, so that any server of an
/// application can take a token.
pub(super) fn fingerprint(class: &str, query: &Query) -> u32 {
    let mut sum = crc32fast::Hasher::new();
    let mut add =
        |text: &str| [text.as_bytes(), b"\0"].into_iter().for_each(|bytes| sum.update(bytes));
    add(&format!("{class} {} {}", query.exact_class, query.deleted as u8));
    query
        .order
        .iter()
        .for_each(|term| add(&format!("{} {}", term.output.label(), term.descending)));
    describe(&query.filter, &mut add);
    sum.finalize()
}

fn describe(node: &Node, add: &mut impl FnMut(&str)) {
    match node {
        Node::Test { path, test, negated } => {
            let (name, values) = match test {
                Test::Compare(how, value) => (how.sql(), vec![value.to_string()]),
                Test::Between(low, high) => ("between", vec![low.to_string(), high.to_string()]),
                Test::In(values) => ("in", values.iter().map(Value::to_string).collect()),
                Test::IsNull => ("null", Vec::new()),
                Test::Like { pattern, ignore_case } => {
                    (if *ignore_case { "ilike" } else { "like" }, vec![pattern.clone()])
                }
            };
            add(&format!("{path} {negated} {name} {}", values.len()));
            values.iter().for_each(|value| add(value));
        }
        Node::And(parts, _) | Node::Or(parts, _) => {
            add(&format!(
                "{} {}",
                if matches!(node, Node::And(..)) { "and" } else { "or" },
                parts.len()
            ));
            parts.iter().for_each(|part| describe(part, add));
        }
        Node::Not(inner, _) | Node::Any(_, inner, _) => {
            add(if let Node::Any(path, ..) = node { path } else { "!" });
            describe(inner, add);
        }
        Node::Among(..) | Node::Invalid(_) => {}
    }
}

impl Token {
    pub(super) fn text(&self, fingerprint: u32) -> String {
        let text = |value: &Value| (!value.is_null()).then(|| value.to_string());
        let position =
            self.position.as_ref().map(|values| values.iter().map(text).collect::<Vec<_>>());
        let mut bytes = vec![FORMAT];
        bytes.extend(fingerprint.to_be_bytes());
        bytes.extend(serde_json::json!([self.backward, position]).to_string().into_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        URL_SAFE_NO_PAD.encode(bytes)
    }

    /// `types` are those of the order's terms.
    pub(super) fn parse(text: &str, fingerprint: u32, types: &[Type]) -> Result<Self> {
        let damaged = || error!(InvalidQuery, "the cursor token is damaged");
        let bytes = URL_SAFE_NO_PAD.decode(text).map_err(|_| damaged())?;
        let (body, _) = bytes
            .split_last_chunk()
            .filter(|(body, sum)| crc32fast::hash(body).to_be_bytes() == **sum)
            .ok_or_else(damaged)?;
        let Some((own, json)) = body.strip_prefix(&[FORMAT]).and_then(<[u8]>::split_first_chunk)
        else {
            return Err(damaged());
        };
        if *own != fingerprint.to_be_bytes() {
            return Err(error!(InvalidQuery, "the cursor token belongs to another query"));
        }
        let (backward, texts): (bool, Option<Vec<Option<String>>>) =
            serde_json::from_slice(json).map_err(|_| damaged())?;
        let value = |(text, ty): (&Option<String>, &Type)| {
            text.as_ref().map_or(Some(Value::Null), |text| ty.parse(text).ok())
        };
        let position = texts.map(|texts| {
            texts
                .iter()
                .zip(types)
                .map(value)
                .collect::<Option<_>>()
                .filter(|_| texts.len() == types.len())
        });
        Ok(Self {
            backward,
            position: position.map(|position| position.ok_or_else(damaged)).transpose()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const TYPES: [Type; 2] = [Type::Text(None), Type::Int64];

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_token_reads_back_and_any_changed_character_is_refused(
            name in proptest::option::of("[^\0]*"), id: i64, backward: bool, at: prop::sample::Index, other in "[A-Za-z0-9_=é-]",
        ) {
            let token = Token { backward, position: Some(vec![name.into(), id.into()]) };
            let text = token.text(7);
            prop_assert_eq!(Token::parse(&text, 7, &TYPES).unwrap(), token);
            prop_assert!(Token::parse(&text, 8, &TYPES).unwrap_err().message().contains("another query"));
            let (mut changed, at) = (text.clone(), at.index(text.len()));
            changed.replace_range(at..=at, &other);
            prop_assert_eq!(Token::parse(&changed, 7, &TYPES).is_ok(), changed == text);
        }

        #[test]
        fn a_forged_body_gives_a_position_of_the_right_types_or_an_error(body in r#"\[(true|1),(null|\[(("a"|"5"|null|5),?){0,3}\])\]"#) {
            let mut bytes = [&[FORMAT, 0, 0, 0, 7], body.as_bytes()].concat();
            bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
            if let Ok(Token { position: Some(position), .. }) = Token::parse(&URL_SAFE_NO_PAD.encode(bytes), 7, &TYPES) {
                prop_assert!(matches!(position[..], [Value::Null | Value::Text(_), Value::Null | Value::Int(5)]));
            }
        }
    }
}
