//! A small fleet, for the cases that query across classes.

use mooring::prelude::*;
use mooring::{Criteria, Decimal, Result};

use crate::kit::Kit;

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_fleet_port")]
pub(crate) struct Port {
    #[mooring(key)]
    pub(crate) id: i32,
    #[mooring(len = 20)]
    pub(crate) name: String,
    pub(crate) parent_id: Option<i32>,
    #[mooring(by = parent_id)]
    pub(crate) parent: One<Port>,
    #[mooring(by = port_id)]
    pub(crate) ships: Many<Ship>,
}

#[derive(Persistent, Clone, Debug, Default, PartialEq)]
#[mooring(table = "mooring_kit_fleet_ship")]
pub(crate) struct Ship {
    #[mooring(key)]
    pub(crate) id: i32,
    #[mooring(len = 20, unique, proxy)]
    pub(crate) name: String,
    #[mooring(len = 2)]
    pub(crate) flag: Option<String>,
    pub(crate) crew: i32,
    #[mooring(decimal(10, 2))]
    pub(crate) fee: Decimal,
    pub(crate) port_id: Option<i32>,
    #[mooring(by = port_id)]
    pub(crate) port: One<Port>,
}

/// Three ports in a chain, the last without ships, and six ships, the last without a port.
pub(crate) fn fleet(kit: &Kit) -> Result<Broker> {
    let broker = kit.open::<Ship>()?;
    let ports = [(1, "Oslo", None), (2, "Bergen", Some(1)), (3, "Alta", Some(2))];
    broker.insert_all(&mut ports.map(|(id, name, parent_id)| Port {
        id,
        name: name.into(),
        parent_id,
        ..Port::default()
    }))?;
    let ships = [
        (1, "Tern", Some("NO"), 4, 1050, Some(1)),
        (2, "Auk", Some("DK"), 9, 200, Some(1)),
        (3, "Skua", Some("NO"), 4, 25, Some(2)),
        (4, "Gull", None, 2, 100, Some(2)),
        (5, "Loon", Some("DK"), 4, 300, Some(1)),
        (6, "Smew", None, 1, 0, None),
    ];
    broker.insert_all(&mut ships.map(|(id, name, flag, crew, cents, port_id)| Ship {
        id,
        name: name.into(),
        flag: flag.map(String::from),
        crew,
        fee: Decimal::new(cents, 2),
        port_id,
        port: One::default(),
    }))?;
    Ok(broker)
}

/// The keys of a criteria's ships.
pub(crate) fn ships(broker: &Broker, criteria: Criteria<Ship>) -> Result<Vec<i32>> {
    Ok(criteria.all(broker)?.iter().map(|ship| ship.id).collect())
}
