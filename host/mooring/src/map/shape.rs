//! What the derive says about a type. Only generated code names these items.

use mooring_core::schema::ColumnDefault;

use super::spec::{AssociationSpec, AttributeSpec, CacheSetting, Cascade, ClassSpec, Inheritance};
use crate::error::Result;
use crate::value::{Type, Value};

/// A moment in the life of an object at which its class's rules run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// It is about to be inserted, and may still be changed.
    BeforeInsert,
    /// It is about to be updated, and may still be changed.
    BeforeUpdate,
    /// It is about to be inserted or updated, as it is now.
    Validate,
    /// It is about to be deleted.
    BeforeDelete,
    /// It was inserted, and has its key. The transaction is still open.
    AfterInsert,
    /// It was updated. The transaction is still open.
    AfterUpdate,
    /// It was deleted. The transaction is still open.
    AfterDelete,
}

/// Runs a struct's rules on the values of its fields, which the rules may change.
pub type RulesOnValues = fn(&mut [Value], Event) -> Result<()>;

/// A derived struct, or an enum over a hierarchy. Its address is its identity.
pub struct Shape {
    /// Describes the class. For an enum, that of its base.
    pub describe: fn(&mut Describe),
    /// The struct that this one extends, or that an enum's variants all are.
    pub base: Option<fn() -> &'static Shape>,
    /// An enum's variants.
    pub variants: &'static [fn() -> &'static Shape],
    /// The rules of the struct and of those that it extends.
    pub rules: fn() -> Option<RulesOnValues>,
}

/// A struct that extends another. The derive registers each, so that a base class knows all its
/// subclasses even if the program never names them.
pub struct Subclass(pub fn() -> &'static Shape);

inventory::collect!(Subclass);

impl Shape {
    pub(crate) fn id(&'static self) -> usize {
        std::ptr::from_ref(self) as usize
    }

    pub(crate) fn description(&self) -> Describe {
        let mut description = Describe::default();
        (self.describe)(&mut description);
        description.spec.typed = true;
        description
    }

    /// The structs that a value of this type can be.
    pub(crate) fn leaves(&'static self) -> Vec<&'static Shape> {
        match self.variants {
            [] => vec![self],
            variants => variants.iter().flat_map(|variant| variant().leaves()).collect(),
        }
    }

    /// Adds this shape to `known`, with every one that it leads to.
    pub(crate) fn gather(&'static self, known: &mut Vec<&'static Shape>) {
        let mut waiting = vec![self];
        while let Some(shape) = waiting.pop() {
            if known.iter().any(|other| other.id() == shape.id()) {
                continue;
            }
            known.push(shape);
            let subclasses = inventory::iter::<Subclass>.into_iter().map(|subclass| subclass.0());
            let mut subclasses: Vec<_> = subclasses
                .filter(|other| other.base.is_some_and(|base| base().id() == shape.id()))
                .collect();
            // The linker's order would otherwise decide the order of a shared table's columns.
            subclasses.sort_by_cached_key(|other| std::cmp::Reverse(other.description().spec.name));
            waiting.extend(shape.description().related.into_iter().rev());
            waiting.extend(subclasses);
            waiting.extend(shape.variants.iter().chain(&shape.base).map(|other| other()));
        }
    }
}

/// One setting of `#[mooring(…)]`. Each means what the key of the same name does in a maps file.
#[allow(missing_docs)]
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Setting {
    Table(&'static str),
    Schema(&'static str),
    Mechanism(&'static str),
    Inheritance(Inheritance),
    Discriminator(&'static str),
    DiscriminatorValue(&'static str),
    Abstract,
    ReadOnly,
    Lockable,
    RequiresLock,
    CompareValues,
    Cache,
    Was(&'static str),
    Unique(&'static [&'static str]),
    Index(&'static [&'static str]),
    Key,
    Generator(&'static str),
    Version,
    SoftDelete,
    Column(&'static str),
    Type(Type),
    Proxy,
    NativeCollation,
    Default(&'static str),
    DefaultNow,
    DefaultSql(&'static str),
    Computed(&'static str),
    By(&'static [&'static str]),
    Through(&'static str),
    To(&'static [&'static str]),
    Cascade(Cascade),
    Dependent,
    Order(&'static [&'static str]),
    Position(&'static str),
    NoForeignKey,
    SharesVersion,
}

/// Collects a struct's description.
#[derive(Default)]
pub struct Describe {
    pub(crate) spec: ClassSpec,
    /// The attribute of each field, inherited ones too, in the order in which they are read.
    pub(crate) fields: Vec<String>,
    related: Vec<&'static Shape>,
    path: String,
    prefix: String,
    optional: bool,
}

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| name.to_string()).collect()
}

impl Describe {
    /// Names the class.
    pub fn class(&mut self, name: &str, settings: &[Setting]) {
        let spec = &mut self.spec;
        spec.name = name.into();
        for setting in settings {
            match *setting {
                Setting::Table(table) => spec.table = Some(table.into()),
                Setting::Schema(schema) => spec.schema = Some(schema.into()),
                Setting::Was(table) => spec.was = Some(table.into()),
                Setting::Mechanism(mechanism) => spec.mechanism = Some(mechanism.into()),
                Setting::Inheritance(inheritance) => spec.inheritance = Some(inheritance),
                Setting::Discriminator(column) => spec.discriminator = Some(column.into()),
                Setting::DiscriminatorValue(value) => spec.discriminator_value = Some(value.into()),
                Setting::Abstract => spec.is_abstract = Some(true),
                Setting::ReadOnly => spec.read_only = Some(true),
                Setting::Lockable => spec.lockable = Some(true),
                Setting::RequiresLock => spec.requires_lock = Some(true),
                Setting::CompareValues => spec.compare_values = Some(true),
                Setting::Cache => spec.cache = Some(Some(CacheSetting::default())),
                Setting::Unique(names) => spec.unique.get_or_insert_default().push(owned(names)),
                Setting::Index(names) => spec.indexes.get_or_insert_default().push(owned(names)),
                _ => {}
            }
        }
    }

    /// Adds the field that holds the base class.
    pub fn base(&mut self, base: &'static Shape) {
        let base = base.description();
        self.spec.extends = Some(base.spec.name);
        self.fields.extend(base.fields);
    }

    /// Adds a field that holds one attribute.
    pub fn attribute(&mut self, name: &str, ty: Type, nullable: bool, settings: &[Setting]) {
        let (name, spec) = (format!("{}{name}", self.path), &mut self.spec);
        let mut attribute = AttributeSpec { name: name.clone(), ..Default::default() };
        attribute.field = Some((ty, nullable || self.optional));
        attribute.prefix = (!self.path.is_empty()).then(|| self.prefix.clone());
        for setting in settings {
            match *setting {
                Setting::Key => spec.key.get_or_insert_default().push(name.clone()),
                Setting::Generator(generator) => spec.generator = Some(generator.into()),
                Setting::Version => spec.version = Some(name.clone()),
                Setting::SoftDelete => spec.soft_delete = Some(name.clone()),
                Setting::Unique(_) => spec.unique.get_or_insert_default().push(vec![name.clone()]),
                Setting::Index(_) => spec.indexes.get_or_insert_default().push(vec![name.clone()]),
                Setting::Column(column) => {
                    attribute.column = Some(format!("{}{column}", self.prefix))
                }
                Setting::Was(column) => attribute.was = Some(format!("{}{column}", self.prefix)),
                Setting::Type(ty) => attribute.ty = Some(ty),
                Setting::Proxy => attribute.proxy = Some(true),
                Setting::NativeCollation => attribute.native_collation = Some(true),
                Setting::Default(value) => {
                    attribute.default = Some(ColumnDefault::Value(value.into()))
                }
                Setting::DefaultNow => attribute.default = Some(ColumnDefault::Now),
                Setting::DefaultSql(sql) => {
                    attribute.default = Some(ColumnDefault::Sql(sql.into()))
                }
                Setting::Computed(sql) => attribute.computed = Some(sql.into()),
                _ => {}
            }
        }
        if attribute.default.is_some() && !self.optional {
            // `None` asks for the default, so the column itself never holds NULL.
            attribute.null = Some(false);
        }
        spec.attributes.push(attribute);
        self.fields.push(name);
    }

    /// Adds a field that holds an embedded value, whose own fields `members` adds.
    pub fn embedded(&mut self, name: &str, prefix: &str, optional: bool, members: fn(&mut Self)) {
        let around = (self.path.clone(), self.prefix.clone(), self.optional);
        self.path += &format!("{name}.");
        self.prefix += prefix;
        self.optional |= optional;
        members(self);
        (self.path, self.prefix, self.optional) = around;
    }

    /// Adds a field that holds an association. `class` is the name of the target's class.
    pub fn association(
        &mut self,
        name: &str,
        target: &'static Shape,
        class: &str,
        many: bool,
        settings: &[Setting],
    ) {
        let mut association = AssociationSpec {
            name: name.into(),
            field: Some((class.into(), many)),
            ..Default::default()
        };
        for setting in settings {
            match *setting {
                Setting::By(names) => association.by = Some(owned(names)),
                Setting::Through(table) => association.through = Some(table.into()),
                Setting::To(names) => association.to = Some(owned(names)),
                Setting::Cascade(cascade) => {
                    association.cascade.get_or_insert_default().push(cascade)
                }
                Setting::Dependent => association.dependent = Some(true),
                Setting::Order(terms) => association.order = Some(owned(terms)),
                Setting::Position(name) => association.position = Some(name.into()),
                Setting::NoForeignKey => association.foreign_key = Some(false),
                Setting::SharesVersion => association.shares_version = Some(true),
                _ => {}
            }
        }
        self.spec.associations.push(association);
        self.related.push(target);
    }
}
