//! Runs the asynchronous driver on the caller's thread, over a blocking socket.
//!
//! A connection only ever waits for its one socket, so it needs no reactor, no thread and no
//! thread-local state. That is why it also works, and drops, inside another async runtime.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures_util::io::{AsyncRead, AsyncWrite};
use mooring_core::Address;
use socket2::{SockRef, TcpKeepalive};
use tracing::Dispatch;

#[derive(Default)]
struct State {
    deadline: Option<Instant>,
    /// The future can do nothing else, so the next read may block. TLS reads ahead "while there is
    /// more", and would otherwise wait for bytes that never come.
    may_block: bool,
    expired: bool,
}

/// Drives the futures of one connection.
#[derive(Clone, Default)]
pub(crate) struct Runtime(Arc<Mutex<State>>);

impl Runtime {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sets when reads and writes give up.
    pub(crate) fn set_deadline(&self, deadline: Option<Instant>) {
        *self.state() = State { deadline, ..State::default() };
    }

    /// Runs a call of the driver to its end. At the deadline the call is dropped, not failed, which
    /// leaves the driver able to cancel the statement.
    pub(crate) fn wait<T>(
        &self,
        call: impl Future<Output = tiberius::Result<T>>,
    ) -> tiberius::Result<T> {
        let mut call = pin!(call);
        let mut context = Context::from_waker(Waker::noop());
        // The driver logs each server error, and those quote the values of rows.
        tracing::dispatcher::with_default(&Dispatch::none(), || {
            loop {
                if let Poll::Ready(outcome) = call.as_mut().poll(&mut context) {
                    return outcome;
                }
                let mut state = self.state();
                if state.expired {
                    return Err(io::Error::from(ErrorKind::TimedOut).into());
                }
                state.may_block = true;
            }
        })
    }

    /// Whether the deadline stopped the last call.
    pub(crate) fn expired(&self) -> bool {
        self.state().expired
    }

    /// Opens a socket that this runtime drives.
    pub(crate) fn connect(&self, address: &Address, deadline: Instant) -> io::Result<Socket> {
        self.set_deadline(Some(deadline));
        let stream = address.connect(deadline)?;
        let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30));
        SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
        let stream = BufReader::with_capacity(32 << 10, stream);
        Ok(Socket { stream, runtime: self.clone(), limited: false })
    }
}

fn remaining(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
}

/// A blocking socket that looks asynchronous to the driver.
pub(crate) struct Socket {
    stream: BufReader<TcpStream>,
    runtime: Runtime,
    limited: bool,
}

impl Socket {
    fn limit(&mut self) -> io::Result<()> {
        let limit = self.runtime.state().deadline.map(remaining).transpose()?;
        if limit.is_some() || self.limited {
            self.stream.get_ref().set_read_timeout(limit)?;
            self.stream.get_ref().set_write_timeout(limit)?;
            self.limited = limit.is_some();
        }
        Ok(())
    }

    fn block(
        &mut self,
        mut transfer: impl FnMut(&mut BufReader<TcpStream>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            if let Err(error) = self.limit() {
                if error.kind() != ErrorKind::TimedOut {
                    return Poll::Ready(Err(error));
                }
                self.runtime.state().expired = true;
                return Poll::Pending;
            }
            match transfer(&mut self.stream) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error)
                    if self.limited
                        && matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if !self.stream.buffer().is_empty() {
            return Poll::Ready(self.stream.read(buffer));
        }
        if !std::mem::take(&mut self.runtime.state().may_block) {
            return Poll::Pending;
        }
        self.block(|stream| stream.read(buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.block(|stream| stream.get_mut().write(buffer))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
