//! What one source says about a class: the derive, the maps file, or a mechanism's own maps file.
//! Later sources are laid over earlier ones.

use std::collections::HashMap;
use std::time::Duration;

use mooring_core::schema::ColumnDefault;

use crate::error::{Error, Place};
use crate::value::Type;

/// How a hierarchy of classes is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inheritance {
    /// All classes in the root's table, told apart by a discriminator column.
    #[default]
    Single,
    /// A table for each class, with that class's own attributes and the key.
    Class,
    /// A table for each class that is not abstract, with all its attributes.
    Concrete,
}

impl Inheritance {
    pub(crate) const WORDS: [(&str, Self); 3] =
        [("single", Self::Single), ("class", Self::Class), ("concrete", Self::Concrete)];
}

/// A class's `cache` setting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CacheSetting {
    pub(crate) max: u64,
    pub(crate) expire: Duration,
}

impl Default for CacheSetting {
    fn default() -> Self {
        Self { max: 10_000, expire: Duration::from_secs(300) }
    }
}

/// Declares a spec whose optional settings a later source overrides one by one.
macro_rules! layered {
    ($name:ident { $($own:ident: $own_ty:ty,)* } settings { $($field:ident: $ty:ty,)* }) => {
        #[derive(Clone, Debug, Default)]
        pub(crate) struct $name {
            pub(crate) name: String,
            pub(crate) place: Place,
            $(pub(crate) $own: $own_ty,)*
            $(pub(crate) $field: Option<$ty>,)*
        }

        impl $name {
            fn take_settings(&mut self, upper: &Self) {
                self.place = upper.place.clone();
                $(if upper.$field.is_some() {
                    self.$field.clone_from(&upper.$field);
                })*
            }
        }
    };
}

layered! {
    ClassSpec {
        places: HashMap<String, Place>,
        attributes: Vec<AttributeSpec>,
        associations: Vec<AssociationSpec>,
        typed: bool,
    } settings {
        table: String,
        schema: String,
        was: String,
        mechanism: String,
        key: Vec<String>,
        generator: String,
        unique: Vec<Vec<String>>,
        indexes: Vec<Vec<String>>,
        version: String,
        compare_values: bool,
        soft_delete: String,
        extends: String,
        inheritance: Inheritance,
        discriminator: String,
        discriminator_value: String,
        is_abstract: bool,
        read_only: bool,
        lockable: bool,
        requires_lock: bool,
        cache: Option<CacheSetting>,
    }
}

layered! {
    AttributeSpec {
        // The struct's field: its type, and whether it can hold NULL.
        field: Option<(Type, bool)>,
        // What the embedded values around it put before its column's default name.
        prefix: Option<String>,
    } settings {
        ty: Type,
        column: String,
        was: String,
        null: bool,
        proxy: bool,
        native_collation: bool,
        default: ColumnDefault,
        computed: String,
    }
}

layered! {
    AssociationSpec {
        // The struct's field: the class that it holds, and whether it holds many.
        field: Option<(String, bool)>,
    } settings {
        target: (String, bool),
        by: Vec<String>,
        through: String,
        to: Vec<String>,
        cascade: Vec<Cascade>,
        dependent: bool,
        order: Vec<String>,
        position: String,
        foreign_key: bool,
        shares_version: bool,
    }
}

/// An operation that passes along an association.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cascade {
    /// It is loaded with its owner.
    Retrieve,
    /// Its loaded members are saved with their owner.
    Save,
    /// Its members are deleted with their owner.
    Delete,
}

impl Cascade {
    pub(crate) const WORDS: [(&str, Self); 3] =
        [("retrieve", Self::Retrieve), ("save", Self::Save), ("delete", Self::Delete)];
}

impl ClassSpec {
    /// Lays a file's entry over this one.
    pub(crate) fn overlay(&mut self, upper: &Self) {
        self.take_settings(upper);
        self.places.extend(upper.places.clone());
        for attribute in &upper.attributes {
            match self.attributes.iter_mut().find(|lower| lower.name == attribute.name) {
                // Between two files, an entry with a type is the whole story: the column that the
                // first file names belongs to another store.
                Some(lower) if attribute.ty.is_some() && lower.place.0.is_some() => {
                    *lower = AttributeSpec {
                        field: lower.field,
                        proxy: lower.proxy,
                        name: attribute.name.clone(),
                        ..Default::default()
                    };
                    lower.prefix.clone_from(&attribute.prefix);
                    lower.take_settings(attribute);
                }
                Some(lower) => {
                    lower.take_settings(attribute);
                    if attribute.prefix.is_some() {
                        lower.prefix.clone_from(&attribute.prefix);
                    }
                }
                None => self.attributes.push(attribute.clone()),
            }
        }
        if upper.attributes.len() == self.attributes.len() {
            self.attributes
                .sort_by_cached_key(|own| upper.attributes.iter().position(|a| a.name == own.name));
        }
        for association in &upper.associations {
            match self.associations.iter_mut().find(|lower| lower.name == association.name) {
                Some(lower) => lower.take_settings(association),
                None => self.associations.push(association.clone()),
            }
        }
    }

    /// Says of an error that it is about this class, at the line of `key` if a file sets that.
    pub(crate) fn blame(&self, key: &str, error: Error) -> Error {
        self.places.get(key).unwrap_or(&self.place).mark(error.with_class(&self.name))
    }
}

/// `InvoiceLine` as `invoice_line`, and `HTTPServer` as `http_server`.
pub(crate) fn snake_case(name: &str) -> String {
    heck::ToSnakeCase::to_snake_case(name)
}

/// The maps files of one config.
#[derive(Clone, Default)]
pub(crate) struct Maps {
    pub(crate) shared: Vec<ClassSpec>,
    /// Each mechanism's own file, in the order of the config.
    pub(crate) by_store: Vec<Vec<ClassSpec>>,
}
