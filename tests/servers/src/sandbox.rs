//! A temporary folder and a server process that never outlive the test process.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

/// A static is never dropped, and a killed test runs no code. But either closes the pipe from which
/// this script reads the server's current process id.
const WATCHDOG: &str = r#"
while read -r line; do pid=$line; done
if [ -n "$pid" ]; then kill -s "$2" "$pid"; sleep 1; fi
rm -rf "$1"
"#;

/// The user and group for a server that cannot run as root.
pub(crate) const NOBODY: u32 = 65_534;

pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// A loopback port that was free a moment ago.
pub fn free_port() -> io::Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Runs a command to its end with `input`, and gives its output; or, if it fails, its complaint.
pub(crate) fn run(command: &mut Command, input: &[u8]) -> io::Result<String> {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let stdin = child.stdin.take();
    let output = thread::scope(|scope| {
        // A command that fails stops reading, and its own message says more than the broken pipe.
        scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input)));
        child.wait_with_output()
    })?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!("{}: {complaint}", command.get_program().display())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub(crate) struct Sandbox {
    folder: PathBuf,
    signal: &'static str,
    watchdog: Child,
    server: Option<Child>,
}

impl Sandbox {
    pub(crate) fn new(prefix: &str) -> io::Result<Self> {
        Self::ending_with(prefix, "KILL")
    }

    /// For a server that is to be ended by another signal, such as `QUIT`.
    pub(crate) fn ending_with(prefix: &str, signal: &'static str) -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix(prefix).tempdir()?;
        let watchdog = Command::new("sh")
            .args(["-c", WATCHDOG, "watchdog"])
            .arg(folder.path())
            .arg(signal)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // In a group of its own, it survives the Ctrl-C that ends the test.
            .process_group(0)
            .spawn()?;
        Ok(Self { folder: folder.keep(), signal, watchdog, server: None })
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Starts the server in place of any that runs, and waits until it is `ready`.
    ///
    /// # Errors
    /// With the server's output, if it ends or never becomes ready.
    pub(crate) fn start(
        &mut self,
        command: &mut Command,
        mut ready: impl FnMut() -> bool,
    ) -> io::Result<()> {
        self.kill();
        let log = self.folder.join("server.log");
        let output = File::create(&log)?;
        let server = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let id = self.server.insert(server.spawn()?).id();
        self.watch(&id.to_string())?;
        let began = Instant::now();
        while !ready() {
            let ended = self.server.as_mut().is_none_or(|s| !matches!(s.try_wait(), Ok(None)));
            if ended || began.elapsed() > PATIENCE {
                self.kill();
                let log = String::from_utf8_lossy(&fs::read(&log)?).into_owned();
                return Err(io::Error::other(format!("the server did not start:\n{log}")));
            }
            thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    /// Sends the server its signal, and waits until it is gone.
    pub(crate) fn kill(&mut self) {
        if let Some(mut server) = self.server.take() {
            let script = format!("kill -s {} {}", self.signal, server.id());
            let running = matches!(server.try_wait(), Ok(None));
            if running && run(Command::new("sh").args(["-c", &script]), b"").is_err() {
                let _ = server.kill();
            }
            // Once the process is reaped, its id may become another's.
            let _ = self.watch("");
            let _ = server.wait();
        }
    }

    fn watch(&mut self, id: &str) -> io::Result<()> {
        self.watchdog.stdin.as_mut().map_or(Ok(()), |pipe| writeln!(pipe, "{id}"))
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.kill();
        // Waiting closes the pipe, upon which the watchdog removes the folder.
        let _ = self.watchdog.wait();
    }
}
