//! Criteria and records as text, for the command line, web pages and other languages.

mod change;
mod condition;
mod json;
mod terms;
mod words;

use self::words::Words;
use super::attribute::{Attribute, Dynamic, Order, attribute};
use super::change::Assignment;
use super::filter::Filter;
use super::projection::Selected;
use crate::error::Result;
use crate::map::class::{AssociationMap, ClassId, ClassMap};
use crate::object::record::Record;
use crate::value::Type;

/// Reads the parts of a criteria for one class from SQL-like text, and writes its records as JSON.
/// [`Broker::language`](crate::Broker::language) gives one. It needs the feature `language`.
///
/// Names are those of attributes, or paths such as `album.artist.name`; an unusual one goes in
/// double quotes. Text goes in single quotes. A literal takes its attribute's type, and never passes
/// through a float on its way. Bytes are `x'00ff'`, or base64 in single quotes.
///
/// ```
/// # use mooring::{Broker, Persistence, Record};
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let maps = "class.Part = { key = ['id'], attributes = { id = { type = 'int64' }, price = { type = 'decimal(6,2)' } } }";
/// # let broker = Broker::new(config.maps_text(maps))?;
/// # broker.create_schema()?;
/// broker.insert(&mut Record::new("Part").with("id", 1).with("price", 3))?;
/// let language = broker.language("Part")?;
/// let parts = Record::find("Part").filter(language.filter("price between 2.5 and 4")?).all(&broker)?;
/// assert_eq!(language.json(&parts[0])?, r#"{"id":1,"price":"3.00"}"#);
/// # Ok::<(), mooring::Error>(())
/// ```
///
/// # Errors
/// `InvalidQuery`, with a mark under the place, for text that is malformed or nested more than 128
/// deep. Names and values are checked when the criteria runs.
#[derive(Clone, Debug)]
pub struct Language {
    /// All of the model, since paths lead anywhere.
    classes: Vec<ClassMap>,
    class: ClassId,
}

impl Language {
    pub(crate) fn new(classes: Vec<ClassMap>, class: ClassId) -> Self {
        Self { classes, class }
    }

    /// A condition: `= != < <= > >=`, `between`, `in`, `is [not] null`, `like`, `ilike`, and
    /// `and or not`. `= null` means `is null`.
    pub fn filter(&self, text: &str) -> Result<Filter<Record>> {
        let mut words = Words::new(text)?;
        let filter = self.alternatives(&mut words)?;
        words.end("\"and\", \"or\" or the end").map(|()| filter)
    }

    /// What to select: `country, count(*), sum(total) as revenue`. Each is named as it was typed.
    pub fn selection(&self, text: &str) -> Result<Vec<Selected>> {
        Words::new(text)?.whole_list(terms::selected)
    }

    /// An order: `total desc, id`. A term may be an aggregate, or the name of one of `selection`.
    pub fn order(&self, text: &str, selection: &[Selected]) -> Result<Vec<Order<Record>>> {
        Words::new(text)?.whole_list(|words| terms::order(words, selection))
    }

    /// Attributes to group by: `country, customer.city`.
    pub fn groups(&self, text: &str) -> Result<Vec<Attribute<Record, Dynamic>>> {
        Words::new(text)?.whole_list(|words| words.path().map(attribute))
    }

    /// What an update sets: `note = null, qty = (qty + 1) * 2`.
    pub fn assignments(&self, text: &str) -> Result<Vec<Assignment<Record>>> {
        Words::new(text)?.whole_list(|words| self.assignment(words))
    }

    /// The class, and then all below it.
    pub fn family(&self) -> impl Iterator<Item = &ClassMap> {
        self.classes[self.class].family.iter().map(|id| &self.classes[*id])
    }

    /// An association of the class, or of one below it.
    ///
    /// # Errors
    /// `InvalidQuery`, with the nearest name.
    pub fn association(&self, name: &str) -> Result<&AssociationMap> {
        let found = self.family().find_map(|class| class.association(name).ok());
        found.map_or_else(|| self.classes[self.class].association(name), Ok)
    }

    /// The type at the end of a path. If it leads nowhere, the planner will say why.
    fn type_of(&self, mut path: &str) -> Option<Type> {
        let mut class = &self.classes[self.class];
        loop {
            if let Some(at) = class.find(path) {
                return Some(class.attributes[at].ty());
            }
            let (first, rest) = path.split_once('.')?;
            (class, path) = (&self.classes[class.association(first).ok()?.target], rest);
        }
    }
}
