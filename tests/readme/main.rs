//! Keeps boats wherever `mooring.toml` says.
use mooring::prelude::*;

#[derive(Persistent)]
struct Boat {
    #[mooring(key, generator = "identity")]
    id: i64,
    name: String,
    metres: f64,
}

fn main() -> mooring::Result<()> {
    let broker = Broker::open("mooring.toml")?;
    broker.register::<Boat>()?.create_schema()?;

    broker.save(&mut Boat { id: 0, name: "Tern".into(), metres: 7.2 })?;
    for boat in Boat::find().filter(Boat::METRES.lt(8.0)).order_by(Boat::NAME).all(&broker)? {
        println!("{}: {}", boat.id, boat.name);
    }
    Ok(())
}
