//! A harbour office: it gives visiting boats a berth, and bills their stays.
//!
//! Nothing here names a back end. Run it with a config file: `harbour sqlite.toml`.

use mooring::prelude::*;
use mooring::{Date, Decimal, ErrorKind, Result, count};

#[derive(Persistent)]
struct Berth {
    #[mooring(key, len = 4)]
    code: String,
    #[mooring(decimal(4, 1))]
    metres: Decimal,
    #[mooring(decimal(6, 2))]
    nightly: Decimal,
    #[mooring(by = berth_code)]
    stays: Many<Stay>,
}

#[derive(Persistent)]
struct Boat {
    #[mooring(key, generator = "identity")]
    id: i64,
    #[mooring(len = 40, unique)]
    name: String,
    #[mooring(decimal(4, 1))]
    metres: Decimal,
    #[mooring(dependent, order("arrival"))]
    stays: Many<Stay>,
}

#[derive(Persistent)]
struct Stay {
    #[mooring(key, generator = "identity")]
    id: i64,
    boat_id: i64,
    #[mooring(len = 4)]
    berth_code: String,
    arrival: Date,
    departure: Date,
    #[mooring(decimal(8, 2))]
    fee: Decimal,
}

/// Gives a boat the cheapest berth that is long enough and free for its whole stay.
fn book(
    store: &impl Persistence,
    boat: &Boat,
    arrival: Date,
    departure: Date,
) -> Result<Option<Stay>> {
    let taken = Berth::STAYS.any(Stay::ARRIVAL.lt(departure).and(Stay::DEPARTURE.gt(arrival)));
    let fitting = Berth::find().filter(Berth::METRES.ge(boat.metres).and(!taken));
    let Some(berth) = fitting.order_by(Berth::NIGHTLY).first(store)? else { return Ok(None) };
    let fee = berth.nightly * Decimal::from(departure.days() - arrival.days());
    let mut stay =
        Stay { id: 0, boat_id: boat.id, berth_code: berth.code, arrival, departure, fee };
    store.insert(&mut stay)?;
    Ok(Some(stay))
}

fn open_season(broker: &Broker) -> Result<Vec<Boat>> {
    let berths = [("A1", 80, 2450), ("A2", 105, 3175), ("B1", 160, 5890)];
    let mut berths = berths.map(|(code, decimetres, cents)| Berth {
        code: code.into(),
        metres: Decimal::new(decimetres, 1),
        nightly: Decimal::new(cents, 2),
        stays: Many::default(),
    });
    let boats = [("Tern", 72), ("Ørnen", 98), ("ørret", 64), ("Zephyr", 142)];
    let mut boats = boats.map(|(name, decimetres)| Boat {
        id: 0,
        name: name.into(),
        metres: Decimal::new(decimetres, 1),
        stays: Many::default(),
    });
    broker.transaction(|tx| {
        // Deleting a boat deletes its stays, so the program can be run again.
        Boat::find().delete(tx)?;
        Berth::find().delete(tx)?;
        tx.insert_all(&mut berths)?;
        tx.insert_all(&mut boats)
    })?;
    Ok(boats.into())
}

fn run(config: &str) -> Result<()> {
    let broker = Broker::open(config)?;
    broker.register::<Berth>()?.register::<Boat>()?.create_schema()?;
    let plugin = broker.plugin()?;
    eprintln!(
        "plugin {} from {}",
        plugin.name(),
        plugin.file().map_or("this program".into(), |file| file.display().to_string())
    );

    let boats = open_season(&broker)?;
    let requests = [
        (0, "2027-06-01", "2027-06-05"),
        (1, "2027-06-02", "2027-06-04"),
        (2, "2027-06-03", "2027-06-06"),
        (3, "2027-06-05", "2027-06-08"),
        (3, "2027-06-06", "2027-06-08"),
        (0, "2027-06-10", "2027-06-11"),
    ];
    for (boat, arrival, departure) in requests.map(|(at, from, to)| (&boats[at], from, to)) {
        match broker.transaction(|tx| book(tx, boat, arrival.parse()?, departure.parse()?))? {
            Some(stay) => println!(
                "{:<7} {arrival} to {departure}  berth {}  {:>7}",
                boat.name, stay.berth_code, stay.fee
            ),
            None => println!("{:<7} {arrival} to {departure}  no berth is free", boat.name),
        }
    }

    println!("\nTakings");
    for (berth, stays, fees) in
        Stay::find().select((Stay::BERTH_CODE, count(), Stay::FEE.sum())).all(&broker)?
    {
        println!("  berth {berth}: {} from {stays}", fees.unwrap_or_default());
    }
    println!("\nBoats that begin with \"ør\", in any case");
    for boat in Boat::find()
        .filter(Boat::NAME.istarts_with("ør"))
        .order_by(Boat::NAME)
        .with(Boat::STAYS)
        .all(&broker)?
    {
        let berths: Vec<_> =
            boat.stays.get()?.iter().map(|stay| stay.berth_code.as_str()).collect();
        println!("  {} at {}", boat.name, berths.join(", "));
    }

    let mut twin =
        Boat { id: 0, name: "Tern".into(), metres: Decimal::TEN, stays: Many::default() };
    match broker.insert(&mut twin) {
        Err(error) if error.kind() == ErrorKind::UniqueViolation => {
            println!("\nA second Tern is refused.")
        }
        other => other?,
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    let config = std::env::args().nth(1).unwrap_or_else(|| "mooring.toml".into());
    run(&config).inspect_err(|error| eprintln!("harbour: {error}")).map_or(1, |()| 0).into()
}
