//! This program as one side: Mooring, or a bare driver.

#[cfg(feature = "drivers")]
mod bare;
mod broker;

use mooring_bench_work::jobs::{self, Side};
use mooring_bench_work::protocol::Sample;
use mooring_bench_work::{Result, data};

pub(crate) use self::broker::{open, transfer};

pub(crate) fn serve(name: &str, engine: &str, location: &str) -> Result<()> {
    match name {
        "Mooring" => broker::serve(engine, location),
        #[cfg(feature = "drivers")]
        _ => bare::serve(engine, location),
        #[cfg(not(feature = "drivers"))]
        _ => Err(format!("the side {name} needs the feature `drivers`").into()),
    }
}

/// Has a thread for each side get users, all at once.
fn in_threads<S: Side<User: Send> + Send>(sides: &mut [S]) -> Result<Sample> {
    const GETS: i64 = 40_000;
    let keys = || data::keys(GETS, data::USERS);
    let (sample, found) = Sample::of(GETS * sides.len() as i64, || {
        std::thread::scope(|scope| {
            let get = |side: &mut S| keys().map(|id| side.get(id)).collect::<Result<Vec<_>>>();
            let threads: Vec<_> =
                sides.iter_mut().map(|side| scope.spawn(move || get(side))).collect();
            let done =
                threads.into_iter().map(|thread| thread.join().or(Err("a thread failed"))?);
            done.collect::<Result<Vec<_>>>()
        })
    })?;
    found.iter().try_for_each(|users| jobs::check(users, keys().map(data::user)))?;
    Ok(sample)
}
