//! The `mooring` command. Each subcommand reads its arguments, calls the library and prints.

// These macros panic when the reader has gone away; `output` has what to use.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod admin;
mod commands;
mod failure;
mod globals;
mod output;
mod raw;
mod scope;

use std::process::ExitCode;

use clap::Parser;
use mooring::Registry;

use crate::commands::Command;
use crate::failure::Outcome;
use crate::globals::Globals;

/// Query, load, copy and migrate data on any of Mooring's back ends
#[derive(Parser)]
#[command(
    name = "mooring",
    version,
    after_help = "\
Examples:
  mooring init shop.db
  mooring find Invoice --where 'total > 100' --order 'total desc'

Exit status: 0 done, 1 failed or found a difference, 2 wrong usage."
)]
struct Arguments {
    #[command(flatten)]
    globals: Globals,
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    let Arguments { globals, command } = Arguments::parse();
    match failure::catch_panic(|| link_plugins().and_then(|()| command.run(&globals))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(globals.verbose),
    }
}

fn link_plugins() -> Outcome {
    Registry::link(&mooring_sqlite::PLUGIN)?;
    Ok(Registry::link(&mooring_flatfile::PLUGIN)?)
}
