//! A TCP proxy on loopback that counts round trips and breaks connections on cue.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

#[derive(Clone, Copy, PartialEq)]
enum Moment {
    BeforeRequest,
    BeforeReply,
    SilenceBeforeReply,
}

#[derive(Default)]
struct State {
    closed: bool,
    silent: bool,
    round_trips: usize,
    cuts: usize,
    cue: Option<(Vec<u8>, Moment)>,
    links: HashMap<usize, Arc<Link>>,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<State>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Stands between clients and one server. It cannot look into TLS.
pub struct Proxy {
    address: SocketAddr,
    state: Shared,
}

impl Proxy {
    /// Listens on a free loopback port, and forwards to `server`, a `host:port`.
    ///
    /// # Panics
    /// If there is no port to listen on.
    pub fn start(server: impl Into<String>) -> Self {
        Self::listen(server.into()).unwrap_or_else(|error| panic!("cannot start a proxy: {error}"))
    }

    fn listen(server: String) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let proxy = Self { address: listener.local_addr()?, state: Shared::default() };
        let state = proxy.state.clone();
        thread::spawn(move || {
            let clients = listener.incoming().flatten().take_while(|_| !state.lock().closed);
            for (id, client) in clients.enumerate() {
                let (state, server) = (state.clone(), server.clone());
                thread::spawn(move || Link::serve(id, client, &server, &state));
            }
        });
        Ok(proxy)
    }

    /// Its `host:port`.
    pub fn address(&self) -> String {
        self.address.to_string()
    }

    /// While silent, it accepts connections and keeps them open, but drops every byte.
    pub fn set_silent(&self, silent: bool) {
        self.state.lock().silent = silent;
    }

    /// How often, over all connections, a client has begun to send after its server had the word.
    pub fn round_trips(&self) -> usize {
        self.state.lock().round_trips
    }

    /// Cuts the next connection whose request holds `bytes`, before the server sees it. Once.
    pub fn cut_before(&self, bytes: impl AsRef<[u8]>) {
        self.state.lock().cue = Some((bytes.as_ref().into(), Moment::BeforeRequest));
    }

    /// Forwards the next request that holds `bytes`, waits for the reply, drops it, and cuts the
    /// connection. Once.
    pub fn cut_after(&self, bytes: impl AsRef<[u8]>) {
        self.state.lock().cue = Some((bytes.as_ref().into(), Moment::BeforeReply));
    }

    /// Forwards the next request that holds `bytes`, and is [silent](Self::set_silent) from then on.
    pub fn silence_after(&self, bytes: impl AsRef<[u8]>) {
        self.state.lock().cue = Some((bytes.as_ref().into(), Moment::SilenceBeforeReply));
    }

    /// How many cues have come.
    pub fn cuts(&self) -> usize {
        self.state.lock().cuts
    }

    /// Cuts every open connection now.
    pub fn cut_all(&self) {
        self.state.lock().links.values().for_each(|link| link.cut());
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().closed = true;
        self.cut_all();
        // Wakes the listener, which then sees that it is closed.
        let _ = TcpStream::connect(self.address);
    }
}

/// One client's connection, and the one to the server that stands for it.
struct Link {
    client: TcpStream,
    server: TcpStream,
    answered: AtomicBool,
    doomed: AtomicBool,
}

impl Link {
    fn serve(id: usize, client: TcpStream, server: &str, state: &Shared) -> io::Result<()> {
        let server = TcpStream::connect(server)?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let link = Arc::new(Self { client, server, answered: true.into(), doomed: false.into() });
        state.lock().links.insert(id, Arc::clone(&link));
        thread::scope(|scope| {
            scope.spawn(|| {
                let _ = link.forward_replies(state);
                // A silent network does not pass on that the server has hung up.
                if !state.lock().silent {
                    link.cut();
                }
            });
            let _ = link.forward_requests(state);
            link.cut();
        });
        state.lock().links.remove(&id);
        Ok(())
    }

    fn forward_requests(&self, state: &Shared) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        // The end of the request so far, since a cue can straddle two reads.
        let mut recent = Vec::new();
        while let length @ 1.. = (&self.client).read(&mut buffer)? {
            let mut state = state.lock();
            if state.silent {
                continue;
            }
            if self.answered.swap(false, SeqCst) {
                state.round_trips += 1;
                recent.clear();
            }
            if let Some((cue, moment)) = state.cue.clone() {
                recent.drain(..recent.len().saturating_sub(cue.len()));
                recent.extend_from_slice(&buffer[..length]);
                if cue.is_empty() || recent.windows(cue.len()).any(|window| window == cue) {
                    (state.cue, state.cuts) = (None, state.cuts + 1);
                    match moment {
                        Moment::BeforeRequest => break,
                        Moment::BeforeReply => self.doomed.store(true, SeqCst),
                        Moment::SilenceBeforeReply => state.silent = true,
                    }
                }
            }
            drop(state);
            (&self.server).write_all(&buffer[..length])?;
        }
        Ok(())
    }

    fn forward_replies(&self, state: &Shared) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        while let length @ 1.. = (&self.server).read(&mut buffer)? {
            if self.doomed.load(SeqCst) {
                break;
            }
            if !state.lock().silent {
                self.answered.store(true, SeqCst);
                (&self.client).write_all(&buffer[..length])?;
            }
        }
        Ok(())
    }

    fn cut(&self) {
        let _ = self.client.shutdown(Shutdown::Both);
        let _ = self.server.shutdown(Shutdown::Both);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    /// Sends two lines to an echo server through a proxy: the replies, and what the server saw.
    fn converse(arm: impl Fn(&Proxy)) -> (String, Vec<String>, usize) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::start(listener.local_addr().unwrap().to_string());
        let server = thread::spawn(move || {
            let (stream, _) = listener.accept().unwrap();
            let echo = |line: &String| drop((&stream).write_all(format!("{line}\n").as_bytes()));
            BufReader::new(&stream).lines().map_while(Result::ok).inspect(echo).collect()
        });
        arm(&proxy);
        let mut client = BufReader::new(TcpStream::connect(proxy.address()).unwrap());
        let mut replies = String::new();
        for line in ["BEGIN\n", "COMMIT\n"] {
            client.get_mut().write_all(line.as_bytes()).unwrap();
            client.read_line(&mut replies).unwrap();
        }
        drop(client);
        (replies, server.join().unwrap(), proxy.round_trips())
    }

    #[test]
    fn a_cut_loses_either_the_request_or_only_its_reply() {
        let both = || vec!["BEGIN".to_owned(), "COMMIT".to_owned()];
        assert_eq!(converse(|_| ()), ("BEGIN\nCOMMIT\n".into(), both(), 2));
        assert_eq!(converse(|proxy| proxy.cut_after("COMMIT")), ("BEGIN\n".into(), both(), 2));
        let before = converse(|proxy| proxy.cut_before("COMMIT"));
        assert_eq!(before, ("BEGIN\n".into(), vec!["BEGIN".into()], 2));
    }
}
