//! Text is compared exactly.

use mooring::prelude::*;
use mooring::{ErrorKind, Result};

use crate::kit::{Kit, fails};

cases! {
    a_unique_key_is_exact,
}

#[derive(Persistent)]
#[mooring(table = "mooring_kit_word")]
struct Word {
    #[mooring(key)]
    id: i32,
    #[mooring(len = 10, unique)]
    text: String,
}

fn a_unique_key_is_exact(kit: &Kit) -> Result<()> {
    let broker = kit.open::<Word>()?;
    for (id, text) in (1..).zip(["pate", "pâté", "Pate", "🍎", "🍐"]) {
        broker.insert(&mut Word { id, text: text.into() })?;
    }
    fails(broker.insert(&mut Word { id: 9, text: "🍎".into() }), ErrorKind::UniqueViolation);
    assert_eq!(Word::find().count(&broker)?, 5);
    Ok(())
}
