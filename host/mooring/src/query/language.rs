//! Gives the text form of criteria the maps that it needs.

use crate::broker::Broker;
use crate::criteria::language::Language;
use crate::error::Result;

impl Broker {
    /// Reads criteria for a class from text, and writes records as JSON.
    ///
    /// # Errors
    /// As for [`class`](Self::class).
    pub fn language(&self, class: &str) -> Result<Language> {
        self.hub.call(None, |context| {
            let model = context.model();
            Ok(Language::new(model.classes.clone(), model.class(class)?.id))
        })
    }
}
