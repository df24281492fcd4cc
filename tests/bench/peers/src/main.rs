//! Diesel, SQLx or SeaORM as one side of the benchmark: `mooring-bench-peers SIDE ENGINE LOCATION`.

mod with_diesel;
mod with_sea_orm;
mod with_sqlx;

use mooring_bench_work::Result;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [side, engine, location] = arguments.as_slice() else {
        return Err("usage: mooring-bench-peers SIDE ENGINE LOCATION".into());
    };
    match side.as_str() {
        "Diesel" => with_diesel::serve(engine, location),
        "SQLx" => with_sqlx::serve(engine, location),
        "SeaORM" => with_sea_orm::serve(engine, location),
        _ => Err(format!("there is no side {side}").into()),
    }
}

/// One thread, as the other sides have.
fn runtime() -> Result<tokio::runtime::Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}

/// The SQL that asks an engine what it is.
fn version_sql(engine: &str) -> &'static str {
    match engine {
        "sqlite" => "SELECT 'SQLite ' || sqlite_version()",
        "mysql" => "SELECT version()",
        _ => "SELECT 'PostgreSQL ' || current_setting('server_version')",
    }
}
