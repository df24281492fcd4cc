//! A record as JSON, with its values spelled as in a JSON Lines file.

use mooring_sheet::{Column, Format, Settings, Writer};

use super::Language;
use crate::criteria::filter::MOST_DEPTH;
use crate::error::{Result, error};
use crate::object::deep;
use crate::object::record::Record;
use crate::value::{Type, Value, ValueRef};

impl Language {
    /// The key under which [`json`](Self::json) names the class of a record in a hierarchy.
    pub const CLASS_KEY: &'static str = "$class";

    /// A record of any class as one line of JSON, with its loaded associations nested.
    ///
    /// Decimals are strings at the attribute's scale, times are in ISO 8601, and bytes in base64.
    ///
    /// # Errors
    /// `InvalidValue` if it is over 64 MiB or nested more than 128 deep.
    pub fn json(&self, record: &Record) -> Result<String> {
        self.object(record, 0)
    }

    fn object(&self, record: &Record, depth: usize) -> Result<String> {
        if depth > MOST_DEPTH {
            let why = error!(InvalidValue, "its associations nest more than {MOST_DEPTH} deep");
            return Err(why.with_class(record.class()));
        }
        let member = |record| deep(|| self.object(record, depth + 1));
        let mut links = Vec::new();
        for (name, many) in record.associations() {
            let json = if many {
                let members = record.many(name)?.iter().map(member).collect::<Result<Vec<_>>>()?;
                Some(format!("[{}]", members.join(",")))
            } else {
                record.one(name)?.map(member).transpose()?
            };
            links.push((name, json.map_or(Value::Null, Value::Json)));
        }
        let mut hierarchies = self.classes.iter().filter(|class| class.inheritance.is_some());
        let class = hierarchies.any(|class| class.name() == record.class());
        let class = class.then_some((Self::CLASS_KEY, ValueRef::Text(record.class())));
        let own = record.values().chain(links.iter().map(|(name, value)| (*name, value)));
        let (columns, values): (Vec<_>, Vec<_>) = (class.into_iter())
            .chain(own.map(|(name, value)| (name, value.as_ref())))
            .map(|(name, value)| (Column::new(name, Type::Json, true), value))
            .unzip();
        let mut line = Vec::new();
        Writer::new(Format::JsonLines, &Settings::default(), &columns)?.row(values, &mut line)?;
        Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
    }
}
