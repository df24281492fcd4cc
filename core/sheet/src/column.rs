//! What a caller wants from a file, and how names in the file are matched to it.

use mooring_core::Type;
use mooring_core::text::fold;

/// A column to read or write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub(crate) name: String,
    alias: Option<String>,
    pub(crate) ty: Type,
    pub(crate) nullable: bool,
    pub(crate) optional: bool,
}

impl Column {
    /// A column that the header must have. If it is text or bytes and not `nullable`, an empty cell
    /// reads as empty. Any other empty cell reads as NULL, which is the caller's to refuse.
    pub fn new(name: impl Into<String>, ty: Type, nullable: bool) -> Self {
        Self { name: name.into(), alias: None, ty, nullable, optional: false }
    }

    /// A second name under which the file may have it.
    #[must_use]
    pub fn alias(mut self, alias: impl Into<String>) -> Self {
        self.alias = Some(alias.into());
        self
    }

    /// Lets the header lack it. It then reads as NULL.
    #[must_use]
    pub fn optional(mut self) -> Self {
        self.optional = true;
        self
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its type.
    pub fn ty(&self) -> Type {
        self.ty
    }

    /// Whether it can be NULL.
    pub fn is_nullable(&self) -> bool {
        self.nullable
    }
}

/// Which of `names` a column called `name` would take: the same text, else the same but for case,
/// else the same letters and digits.
pub fn find_name(name: &str, names: &[String]) -> Option<usize> {
    Matching::new(&[Column::new(name, Type::Text(None), true)], names).slots[0]
}

/// Which name each column goes by.
#[derive(Default)]
pub(crate) struct Matching {
    /// For each column, its index among the names.
    pub(crate) slots: Vec<Option<usize>>,
    /// A column that two names fit equally well.
    pub(crate) doubled: Option<usize>,
}

impl Matching {
    pub(crate) fn new(columns: &[Column], names: &[String]) -> Self {
        // One column's name can be another's alias, so see which of the two the file goes by.
        let [by_name, by_alias] =
            [false, true].map(|alias_first| Self::preferring(columns, names, alias_first));
        if by_alias.count() > by_name.count() { by_alias } else { by_name }
    }

    fn preferring(columns: &[Column], names: &[String], alias_first: bool) -> Self {
        let mut matching = Self { slots: vec![None; columns.len()], doubled: None };
        let mut taken = vec![false; names.len()];
        let forms: [fn(&str) -> String; 3] = [
            str::to_owned,
            |name| name.trim().chars().map(fold).collect(),
            |name| name.chars().filter(|c| c.is_alphanumeric()).map(fold).collect(),
        ];
        for form in forms {
            let names: Vec<_> = names.iter().map(|name| form(name)).collect();
            for by_alias in [alias_first, !alias_first] {
                for (index, column) in columns.iter().enumerate() {
                    let wanted = if by_alias { column.alias.as_ref() } else { Some(&column.name) };
                    let wanted = wanted.filter(|_| matching.slots[index].is_none());
                    let Some(wanted) = wanted.map(|name| form(name)) else { continue };
                    let mut fits = (0..names.len())
                        .filter(|at| !taken[*at] && !wanted.is_empty() && names[*at] == wanted);
                    let Some(at) = fits.next() else { continue };
                    if fits.next().is_some() {
                        matching.doubled = Some(index);
                    }
                    matching.slots[index] = Some(at);
                    taken[at] = true;
                }
            }
        }
        matching
    }

    pub(crate) fn count(&self) -> usize {
        self.slots.iter().flatten().count()
    }
}
