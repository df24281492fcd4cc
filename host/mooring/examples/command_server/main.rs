//! Takes serialised commands over HTTP on loopback, and has a command processor run them.
//!
//! ```text
//! cargo build -p mooring-sqlite
//! cargo run -p mooring --features tokio --example command_server [CONFIG]
//! curl ADDRESS/commands --json '{"command": "open", "account": 1, "cents": 500}'
//! ```
//!
//! Without a config file it keeps its accounts in memory. It has no authentication.

mod commands;
#[cfg(test)]
mod tests;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use mooring::{Broker, CommandProcessor, Config, ErrorKind, MechanismConfig, TransactionOptions};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use self::commands::{Account, Request};

fn open(config: Option<String>) -> mooring::Result<Broker> {
    let memory = MechanismConfig::new("sqlite").option("path", ":memory:");
    let broker = config
        .map_or_else(|| Broker::new(Config::new().mechanism("main", memory)), Broker::open)?;
    broker.register::<Account>()?.create_schema()?;
    Ok(broker)
}

fn router(broker: Broker) -> Router {
    let processor =
        CommandProcessor::new(broker).with_options(TransactionOptions::new().retries(5));
    Router::new().route("/commands", post(handle)).with_state(processor)
}

async fn handle(
    State(processor): State<CommandProcessor>,
    Json(request): Json<Request>,
) -> (StatusCode, Json<Value>) {
    let outcome = match request {
        Request::Balance { .. } => processor.execute_read_async(request).await,
        _ => processor.execute_update_async(request).await,
    };
    let error = match outcome {
        Ok(cents) => return (StatusCode::OK, Json(json!({ "cents": cents }))),
        Err(error) => error,
    };
    let (status, message) = match error.kind() {
        ErrorKind::NotFound => (StatusCode::NOT_FOUND, error.message()),
        ErrorKind::Validation => (StatusCode::UNPROCESSABLE_ENTITY, error.message()),
        ErrorKind::UniqueViolation => (StatusCode::CONFLICT, "the account exists"),
        _ => {
            eprintln!("{error}");
            (StatusCode::INTERNAL_SERVER_ERROR, "the command failed")
        }
    };
    (status, Json(json!({ "error": message })))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let broker = open(std::env::args().nth(1))?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, router(broker)).await?)
}
