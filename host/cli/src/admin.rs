//! The admin page: its server, and who may speak to it.
//!
//! Pages are plain HTML without scripts. The token is the first part of every path, so there is no
//! cookie for another site, or another port of this machine, to ride on.

mod class;
mod data;
mod diagram;
mod layout;
mod overview;
mod pages;

use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use subtle::ConstantTimeEq;

pub(crate) use self::layout::Site;
use self::layout::{Answer, Form};
use crate::failure::{Failure, Outcome};
use crate::output::{note, print};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

struct Server {
    site: Site,
    token: String,
}

pub(crate) fn serve(site: Site, port: u16) -> Outcome {
    let failed =
        |why: std::io::Error| Failure::message(format!("cannot serve on 127.0.0.1:{port}: {why}"));
    let mut secret = [0; 16];
    getrandom::fill(&mut secret)
        .map_err(|why| Failure::message(format!("cannot make a token: {why}")))?;
    let server = Arc::new(Server { site, token: format!("{:032x}", u128::from_be_bytes(secret)) });
    tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?.block_on(
        async {
            let listener =
                tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(failed)?;
            print(format_args!(
                "http://{}/{}/",
                listener.local_addr().map_err(failed)?,
                server.token
            ))?;
            note("Open this address in a browser. Ctrl-C stops the page.");
            let handle = move |method, uri, headers, body| async move {
                let work = tokio::task::spawn_blocking(move || {
                    server.respond(&method, &uri, &headers, &body)
                });
                let response = work.await.unwrap_or_else(|_| {
                    (StatusCode::INTERNAL_SERVER_ERROR, "The page stopped at a bug in Mooring.")
                        .into_response()
                });
                let safety = [
                    (header::CONTENT_SECURITY_POLICY, POLICY),
                    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                    (header::REFERRER_POLICY, "same-origin"),
                    (header::CACHE_CONTROL, "no-store"),
                ];
                (safety, response)
            };
            axum::serve(listener, axum::Router::new().fallback(handle)).await.map_err(failed)
        },
    )
}

/// A name that someone else controls could be made to point at this machine, so only its own count.
/// Any port does, for the sake of an SSH tunnel.
fn is_own(headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(host, |(name, _)| name);
    let same_origin =
        headers.get_all(header::ORIGIN).iter().all(|origin| *origin == format!("http://{host}"));
    ["127.0.0.1", "localhost", "[::1]"].contains(&name) && same_origin
}

impl Server {
    fn respond(&self, method: &Method, uri: &Uri, headers: &HeaderMap, body: &Bytes) -> Response {
        if !is_own(headers) {
            return (StatusCode::FORBIDDEN, "This page answers only to its own address.")
                .into_response();
        }
        let path = uri.path().strip_prefix('/').and_then(|path| path.split_once('/'));
        let Some((_, page)) =
            path.filter(|(token, _)| token.as_bytes().ct_eq(self.token.as_bytes()).into())
        else {
            return (StatusCode::UNAUTHORIZED, "Open the address that `mooring admin` printed.")
                .into_response();
        };
        let form = Form::parse(if method == Method::POST {
            body
        } else {
            uri.query().unwrap_or_default().as_bytes()
        });
        let show = match (method.as_str(), page) {
            ("GET", "style.css") => {
                return ([(header::CONTENT_TYPE, "text/css")], include_str!("admin/style.css"))
                    .into_response();
            }
            ("GET", "") => overview::show,
            ("GET", "classes") => diagram::show,
            ("GET", "class") => class::show,
            ("POST", "class") => class::save,
            ("GET", "data") => data::show,
            ("GET", "migration") => pages::migration,
            ("GET", "locks") => pages::locks,
            ("POST", "locks") => pages::release,
            _ => return (StatusCode::NOT_FOUND, "There is no such page.").into_response(),
        };
        match show(&self.site, &form)
            .unwrap_or_else(|error| Answer::Refused(layout::problem(&error)))
        {
            Answer::Page(content) => Html(self.site.frame(page, &content)).into_response(),
            Answer::Refused(content) => {
                (StatusCode::UNPROCESSABLE_ENTITY, Html(self.site.frame(page, &content)))
                    .into_response()
            }
            Answer::Done(next) => Redirect::to(&next).into_response(),
        }
    }
}
