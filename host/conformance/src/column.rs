//! A table of one attribute of any type, for the rules about single values.

use mooring::{
    Attribute, Broker, Criteria, Dynamic, Filter, Persistence, Record, Result, Type, Value,
    attribute,
};

use crate::kit::Kit;

/// The attribute that holds the values.
pub(crate) fn cell() -> Attribute<Record, Dynamic> {
    attribute("cell")
}

/// Rows whose keys are the positions of their values.
pub(crate) struct Column {
    pub(crate) broker: Broker,
}

impl Column {
    /// A table with these values in an attribute of this type, which can be NULL.
    pub(crate) fn of<V: Into<Value>>(
        kit: &Kit,
        ty: &str,
        values: impl IntoIterator<Item = V>,
    ) -> Result<Self> {
        Self::with(kit, ty, "", values)
    }

    /// The same, with more lines in the class's map.
    pub(crate) fn with<V: Into<Value>>(
        kit: &Kit,
        ty: &str,
        settings: &str,
        values: impl IntoIterator<Item = V>,
    ) -> Result<Self> {
        let broker = kit.open_maps(&format!(
            "[class.Row]
            table = 'mooring_kit_column'
            key = ['id']
            {settings}
            attributes.id = {{ type = 'int32' }}
            attributes.cell = {{ type = '{ty}', null = true }}"
        ))?;
        let mut rows: Vec<_> = (0..).zip(values).map(|(id, value)| row(id, value)).collect();
        broker.insert_all(&mut rows)?;
        Ok(Self { broker })
    }

    pub(crate) fn insert(&self, id: i32, value: impl Into<Value>) -> Result<()> {
        self.broker.insert(&mut row(id, value))
    }

    /// The positions of the rows that pass. It also checks that `not` gives all the others.
    pub(crate) fn passing(&self, filter: Filter<Record>) -> Result<Vec<i32>> {
        let passing = self.positions(rows().filter(filter.clone()))?;
        let mut both = [self.positions(rows().filter(!filter.clone()))?, passing.clone()].concat();
        both.sort_unstable();
        assert_eq!(both, self.positions(rows())?, "the rows of {filter:?} and of its negation");
        Ok(passing)
    }

    pub(crate) fn positions(&self, criteria: Criteria<Record>) -> Result<Vec<i32>> {
        criteria.all(&self.broker)?.iter().map(|row| row.get("id")).collect()
    }

    /// Every value, by position.
    pub(crate) fn values(&self) -> Result<Vec<Value>> {
        Ok(rows().all(&self.broker)?.into_iter().filter_map(|mut row| row.remove("cell")).collect())
    }

    /// One aggregate over the rows of a criteria, as text.
    pub(crate) fn aggregate(
        &self,
        criteria: Criteria<Record>,
        aggregate: impl Into<mooring::Selected>,
    ) -> Result<String> {
        let row = criteria.select(vec![aggregate.into()]).one(&self.broker)?;
        Ok(row.values().map(|(_, value)| value.to_string()).collect())
    }
}

pub(crate) fn row(id: i32, value: impl Into<Value>) -> Record {
    Record::new("Row").with("id", id).with("cell", value)
}

pub(crate) fn rows() -> Criteria<Record> {
    Record::find("Row")
}

/// Values of a type from their canonical text.
pub(crate) fn parsed(ty: &str, texts: &[&str]) -> Result<Vec<Value>> {
    let ty: Type = ty.parse()?;
    texts.iter().map(|text| ty.parse(text)).collect()
}

/// Where no row passes.
pub(crate) const NONE: [i32; 0] = [];
