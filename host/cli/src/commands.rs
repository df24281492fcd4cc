//! The list of commands. Each has a file, whose `Arguments` carry its help.

mod admin;
mod call;
mod check;
mod completions;
mod copy;
mod delete;
mod find;
mod init;
mod load;
mod maps;
mod plugins;
mod progress;
mod schema;
mod sql;
mod update;
mod verify;

use crate::failure::Outcome;
use crate::globals::Globals;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Init(init::Arguments),
    Check(check::Arguments),
    Maps(maps::Arguments),
    Schema(schema::Arguments),
    Plugins(plugins::Arguments),
    Find(find::Arguments),
    Update(update::Arguments),
    Delete(delete::Arguments),
    Sql(sql::Arguments),
    Call(call::Arguments),
    Load(load::Arguments),
    Copy(copy::Arguments),
    Verify(verify::Arguments),
    Admin(admin::Arguments),
    Completions(completions::Arguments),
}

impl Command {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        match self {
            Self::Init(arguments) => arguments.run(globals),
            Self::Check(arguments) => arguments.run(globals),
            Self::Maps(arguments) => arguments.run(globals),
            Self::Schema(arguments) => arguments.run(globals),
            Self::Plugins(arguments) => arguments.run(globals),
            Self::Find(arguments) => arguments.run(globals),
            Self::Update(arguments) => arguments.run(globals),
            Self::Delete(arguments) => arguments.run(globals),
            Self::Sql(arguments) => arguments.run(globals),
            Self::Call(arguments) => arguments.run(globals),
            Self::Load(arguments) => arguments.run(globals),
            Self::Copy(arguments) => arguments.run(globals),
            Self::Verify(arguments) => arguments.run(globals),
            Self::Admin(arguments) => arguments.run(globals),
            Self::Completions(arguments) => arguments.run(),
        }
    }
}
