//! A process of tellers, for the fault tests.
//!
//! `teller CONFIG LOCK NAME THREADS TRANSFERS` prints an empty line once it is connected, waits for a
//! line, and then prints each receipt as a line of JSON. It ends when no one reads them any more.

use std::error::Error;
use std::io::{self, Write};
use std::{env, thread};

use mooring::Config;
use mooring_tests::bank::{Lock, Teller};

/// Enough for every transfer to get through, however slow the machine is.
const RETRIES: u32 = 2000;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [config, lock, name, threads, transfers] = arguments.as_slice() else {
        return Err("usage: teller CONFIG LOCK NAME THREADS TRANSFERS".into());
    };
    let lock: Lock = serde_json::from_value(lock.as_str().into())?;
    let (threads, transfers): (usize, usize) = (threads.parse()?, transfers.parse()?);
    let broker = lock.broker(Config::load(config)?);
    broker.ping()?;
    writeln!(io::stdout())?;
    io::stdin().read_line(&mut String::new())?;
    thread::scope(|scope| {
        for number in 0..threads {
            let mut teller = Teller::new(&broker, &format!("{name}.{number}"), lock, RETRIES);
            scope.spawn(move || -> io::Result<()> {
                for _ in 0..transfers {
                    // In one write, so that a kill leaves no half of a line.
                    let line = serde_json::to_string(&teller.transfer())? + "\n";
                    io::stdout().write_all(line.as_bytes())?;
                }
                Ok(())
            });
        }
    });
    Ok(())
}
