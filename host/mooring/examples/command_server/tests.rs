#![allow(clippy::unwrap_used)]

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc;

use mooring::{Command, CommandScope, Persistence, Persistent};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::*;

fn send(address: SocketAddr, body: &str) -> (String, String) {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    let head = "POST /commands HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Type: application/json";
    let request = format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].into(), reply.split_once("\r\n\r\n").unwrap().1.into())
}

#[tokio::test]
async fn commands_over_http_are_stored_whole_or_not_at_all() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, router(open(None).unwrap())).into_future());
    for (request, status, reply) in [
        (r#"{"command":"open","account":1,"cents":500}"#, "200", r#"{"cents":500}"#),
        (r#"{"command":"open","account":2,"cents":0}"#, "200", r#"{"cents":0}"#),
        (r#"{"command":"open","account":2,"cents":9}"#, "409", "exists"),
        (r#"{"command":"transfer","from":1,"to":2,"cents":200}"#, "200", r#"{"cents":300}"#),
        (r#"{"command":"transfer","from":1,"to":2,"cents":301}"#, "422", "cannot bear"),
        (r#"{"command":"balance","account":2}"#, "200", r#"{"cents":200}"#),
        (r#"{"command":"balance","account":3}"#, "404", "no account 3"),
        (r#"{"command":"rob"}"#, "422", "unknown variant"),
    ] {
        let got = tokio::task::spawn_blocking(move || send(address, request)).await.unwrap();
        assert!(got.0 == status && got.1.contains(reply), "{request}: {got:?}");
    }
}

/// Writes, says so, and waits to be let go.
struct Stall(UnboundedSender<()>, mpsc::Receiver<()>);

impl Stall {
    fn run(&self, store: &impl Persistence) -> mooring::Result<()> {
        commands::open(store, 1, 0)?;
        self.0.send(()).unwrap();
        self.1.recv().unwrap();
        Ok(())
    }
}

impl Command for Stall {
    type Output = ();
    type Error = mooring::Error;

    fn execute(&self, scope: &CommandScope) -> mooring::Result<()> {
        self.run(scope)
    }
}

/// The runtime has one thread, so this would hang if the work blocked it.
#[tokio::test]
async fn a_future_that_is_dropped_midway_rolls_back_and_frees_the_store() {
    for as_command in [false, true] {
        let broker = open(None).unwrap();
        let ((wrote, mut written), (go, wait)) = (unbounded_channel(), mpsc::channel());
        let (own, stall) = (broker.clone(), Stall(wrote, wait));
        let task = tokio::spawn(async move {
            match as_command {
                true => CommandProcessor::new(own).execute_update_async(stall).await,
                false => {
                    own.transaction_async(TransactionOptions::new(), move |tx| stall.run(tx)).await
                }
            }
        });
        written.recv().await.unwrap();
        task.abort();
        assert!(task.await.unwrap_err().is_cancelled());
        go.send(()).unwrap();
        // A write waits for the store's one writer, and its key is free only after a rollback.
        broker.run_async(|broker| commands::open(broker, 1, 7)).await.unwrap();
        assert_eq!(Account::find().count(&broker).unwrap(), 1);
    }
}
