//! The admin page, over HTTP and in a browser.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use mooring::{Broker, LockMode, OfflineLock, Registry};

use crate::project::{Project, assert_has};

const MAPS: &str = r#"# The harbour's register.
[class.Boat]
table = "boats"   # as the office calls it
key = ["id"]
lockable = true

[class.Boat.attributes]
id = { type = "int32" }
# Painted on the stern.
name = { type = "text(80)" }  # never empty
"#;

const HOSTILE: &str = "<script>document.title='run'</script><img src=x onerror=alert(1)>";

struct Admin {
    project: Project,
    process: Child,
    host: String,
    token: String,
}

impl Drop for Admin {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

impl Admin {
    fn start() -> Self {
        let project = Project::new();
        let boats: String = (2..=60).map(|id| format!("{id},Boat {id}\n")).collect();
        project.write(
            "mooring.toml",
            "maps = 'maps.toml'\nmechanism.main = { plugin = 'sqlite', path = 'harbour.db' }",
        );
        project
            .write("maps.toml", MAPS)
            .write("boats.csv", format!("id,name\n1,{HOSTILE}\n{boats}"));
        project.ok(&["schema", "create"]);
        project.ok(&["load", "Boat", "boats.csv"]);
        let mut process = project
            .command(&["admin"])
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let address =
            BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let parts: Vec<_> = address.split('/').collect();
        Self { host: parts[2].into(), token: parts[3].into(), project, process }
    }

    fn raw(&self, line: &str, headers: &str, body: &str) -> (u16, String) {
        let (mut stream, mut answer) = (TcpStream::connect(&self.host).unwrap(), String::new());
        let request = format!(
            "{line} HTTP/1.1\r\n{headers}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream
            .write_all(request.as_bytes())
            .and_then(|()| stream.read_to_string(&mut answer))
            .unwrap();
        (answer[9..12].parse().unwrap(), answer)
    }

    fn send(&self, method: &str, page: &str, body: &str) -> (u16, String) {
        self.raw(
            &format!("{method} /{}/{page}", self.token),
            &format!("Host: {0}\r\nOrigin: http://{0}", self.host),
            body,
        )
    }

    #[track_caller]
    fn get(&self, page: &str) -> String {
        let (status, answer) = self.send("GET", page, "");
        assert_eq!(status, 200, "{answer}");
        answer
    }

    fn maps(&self) -> String {
        std::fs::read_to_string(self.project.path("maps.toml")).unwrap()
    }
}

/// The value of the attribute that follows `start`.
fn attribute_after(page: &str, start: &str) -> String {
    page.split_once(start).unwrap().1.split('"').next().unwrap().replace("&amp;", "&")
}

#[test]
fn it_answers_only_on_loopback_with_its_token_and_to_its_own_origin() {
    let admin = Admin::start();
    let (own, page) = (format!("Host: {}", admin.host), format!("GET /{}/data", admin.token));
    assert!(admin.host.starts_with("127.0.0.1:") && admin.token.len() == 32);
    assert_eq!(admin.raw(&page, &own, "").0, 200);
    for line in ["GET /", "GET /data", "GET //data", &format!("GET /{}/data", "0".repeat(32))] {
        assert_eq!(admin.raw(line, &own, "").0, 401, "{line}");
    }
    for headers in [
        "Host: evil.example",
        "Host: localhost.evil.example:80",
        &format!("{own}\r\nOrigin: http://evil.example"),
        &format!("{own}\r\nOrigin: null"),
    ] {
        assert_eq!(admin.raw(&page, headers, "").0, 403, "{headers}");
    }
}

#[test]
fn it_shows_health_classes_data_and_the_pending_migration() {
    let admin = Admin::start();
    assert_has(&admin.get(""), &["main", "healthy", "flatfile"]);
    assert_has(&admin.get("classes"), &["<svg", "class?name=Boat"]);
    assert_has(&admin.get("data?class=Boat&where=id+%3E+58&order=id+desc"), &["2 rows", "Boat 60"]);
    let second = admin.get(&attribute_after(&admin.get("data"), "rel=\"next\" href=\""));
    assert!(second.contains("Boat 51") && !second.contains("Boat 50"));
    assert_has(
        &admin.send("GET", "data?class=Boat&where=nmae+%3D+1", "").1,
        &["422", "did you mean"],
    );

    assert_has(&admin.get("migration"), &["as the maps ask"]);
    admin.project.write("maps.toml", format!("{MAPS}flag = {{ type = 'text(2)', null = true }}\n"));
    assert_has(&admin.get("migration"), &["safe", "ALTER TABLE", "flag"]);
    assert_has(&admin.get("class?name=Boat"), &["missing", "text(80) not null"]);
    assert_has(&admin.get(""), &["1 problem"]);
}

#[test]
fn names_are_saved_only_if_the_database_has_them_and_comments_stay() {
    let admin = Admin::start();
    let form = "name=Boat&table=vessels&column.id=id&column.name=title";
    assert_has(&admin.send("POST", "class", form).1, &["422", "Nothing was saved", "vessels"]);
    assert_eq!(admin.maps(), MAPS);

    admin.project.ok(&["sql", "ALTER TABLE boats RENAME TO vessels"]);
    admin.project.ok(&["sql", "ALTER TABLE vessels RENAME COLUMN name TO title"]);
    assert_eq!(admin.send("POST", "class", form).0, 303);
    assert_eq!(
        admin.maps(),
        MAPS.replace("\"boats\"", "\"vessels\"")
            .replace("(80)\" }", "(80)\", column = \"title\" }")
    );
    assert_eq!(admin.project.ok(&["find", "Boat", "--count"]), "60\n");
}

#[test]
fn a_lock_is_listed_and_can_be_released() {
    let admin = Admin::start();
    Registry::link(&mooring_sqlite::PLUGIN).unwrap();
    let broker = Broker::open(admin.project.path("mooring.toml"))
        .unwrap()
        .acting_as("<b>clerk</b>")
        .unwrap();
    OfflineLock::on_record("Boat", 7)
        .acquire(&broker, LockMode::Exclusive, Duration::from_secs(600))
        .unwrap();
    let page = admin.get("locks");
    assert_has(&page, &["&lt;b&gt;clerk", "exclusive"]);
    let lease: String = form_urlencoded::byte_serialize(
        attribute_after(&page, "name=\"lease\" value=\"").as_bytes(),
    )
    .collect();
    assert_eq!(admin.send("POST", "locks", &format!("lease={lease}")).0, 303);
    assert!(OfflineLock::list(&broker).unwrap().is_empty());
}

#[test]
fn a_browser_shows_stored_markup_as_text() {
    if Command::new("chromium").arg("--version").output().is_err() {
        mooring_test_servers::missing::<()>("Chromium", "apt-get install chromium");
        return;
    }
    let admin = Admin::start();
    let mut browser = Command::new("chromium");
    browser.args([
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
    ]);
    browser.args([
        "--disable-sync",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    // Chromium's sandbox refuses to start as root.
    let root = Command::new("id").arg("-u").output().is_ok_and(|id| id.stdout == b"0\n");
    browser
        .args(root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", admin.project.path("browser").display()));
    let output = browser
        .args(["--dump-dom", &format!("http://{}/{}/data", admin.host, admin.token)])
        .output()
        .unwrap();
    let document = String::from_utf8(output.stdout).unwrap();
    assert_has(
        &document,
        &["<title>Mooring</title>", &HOSTILE.replace('<', "&lt;").replace('>', "&gt;")],
    );
    assert!(!document.contains("<script") && !document.contains("<img"));
}
