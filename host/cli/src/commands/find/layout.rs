//! Where the values of whole objects, and of what they lead to, go in a row.

use mooring::{Broker, Error, Language, Record, Value};

use crate::failure::{Failure, Outcome};
use crate::output::Rows;

pub(super) struct Layout<'a> {
    language: &'a Language,
    columns: Vec<Column<'a>>,
    /// The attributes to keep; all, if there are none.
    selected: &'a [String],
    /// Whether the records are alike, and each is just its attributes.
    flat: bool,
}

struct Column<'a> {
    /// The to-one associations that lead to its object.
    steps: Vec<&'a str>,
    content: Content,
}

#[derive(PartialEq)]
enum Content {
    Class,
    Attribute(String),
    /// The members of a to-many association, as a JSON array.
    Members(String),
}

impl<'a> Layout<'a> {
    pub(super) fn new(
        broker: &Broker,
        language: &'a Language,
        selected: &'a [String],
        with: &[&'a str],
    ) -> Outcome<Self> {
        let mut layout = Self { language, columns: Vec::new(), selected, flat: with.is_empty() };
        if selected.is_empty() {
            layout.add_attributes(&[], language);
        }
        for name in selected {
            let mut attempts = language.family().map(|class| class.attribute(name));
            if let Some(Err(why)) = attempts.next().filter(|_| attempts.all(|found| found.is_err()))
            {
                let why = why.message();
                return Err(Failure::Usage(format!(
                    "beside --with, --select takes only the class's own attributes: {why}"
                )));
            }
            layout.add(&[], Content::Attribute(name.clone()));
        }
        for path in with {
            let (mut steps, mut reached, mut many) = (Vec::new(), language.clone(), false);
            for step in path.split('.') {
                let association = reached.association(step)?;
                let to_many = association.is_many();
                reached = broker.language(association.target())?;
                if !many && to_many {
                    layout.add(&steps, Content::Members(step.into()));
                }
                many |= to_many;
                steps.push(step);
                if !many {
                    layout.add_attributes(&steps, &reached);
                }
            }
        }
        Ok(layout)
    }

    fn add_attributes(&mut self, steps: &[&'a str], language: &Language) {
        for class in language.family() {
            if class.inheritance().is_some() {
                self.flat = false;
                self.add(steps, Content::Class);
            }
            for attribute in class.attributes() {
                self.add(steps, Content::Attribute(attribute.name().into()));
            }
        }
    }

    fn add(&mut self, steps: &[&'a str], content: Content) {
        if !self.columns.iter().any(|column| column.steps == steps && column.content == content) {
            self.columns.push(Column { steps: steps.into(), content });
        }
    }

    pub(super) fn names(&self) -> Vec<String> {
        let name = |Column { steps, content }: &Column<'_>| {
            let last = match content {
                Content::Class => Language::CLASS_KEY,
                Content::Attribute(name) | Content::Members(name) => name,
            };
            [steps.as_slice(), &[last]].concat().join(".")
        };
        self.columns.iter().map(name).collect()
    }

    pub(super) fn print(&self, mut record: Record, rows: &mut Rows) -> Outcome {
        if self.flat {
            return rows.push(record.values().map(|(_, value)| value));
        }
        if rows.takes_objects() {
            let names: Vec<_> = record.values().map(|(name, _)| name.to_string()).collect();
            let unwanted =
                |name: &&String| !self.selected.is_empty() && !self.selected.contains(name);
            names.iter().filter(unwanted).for_each(|name| _ = record.remove(name));
            return rows.push_object(&self.language.json(&record)?);
        }
        let cells = self.columns.iter().map(|column| self.cell(&record, column));
        rows.push(&cells.collect::<Result<Vec<_>, _>>()?)
    }

    /// NULL where the object is missing, or is of a class that has no such thing.
    fn cell(&self, record: &Record, column: &Column<'_>) -> Result<Value, Error> {
        let reached = column.steps.iter().try_fold(record, |record, step| record.one(step).ok()?);
        let Some(record) = reached else { return Ok(Value::Null) };
        Ok(match &column.content {
            Content::Class => record.class().into(),
            Content::Attribute(name) => record.value(name).cloned().unwrap_or_default(),
            Content::Members(name) => {
                let Ok(members) = record.many(name) else { return Ok(Value::Null) };
                let members = members.iter().map(|member| self.language.json(member));
                Value::Json(format!("[{}]", members.collect::<Result<Vec<_>, _>>()?.join(",")))
            }
        })
    }
}
