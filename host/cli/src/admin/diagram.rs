//! The classes and their associations, drawn in columns: each to the right of those it refers to.

use maud::{Markup, html};
use mooring::{ClassMap, Result};

use super::layout::{Answer, Form, Site, link};

const WIDTH: usize = 200;
const GAP: usize = 76;
const HEAD: usize = 30;
const LINE: usize = 18;
const MOST_LINES: usize = 10;
const MOST_IN_COLUMN: usize = 6;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Refers,
    ManyToMany,
    Extends,
}

struct Edge {
    from: usize,
    to: usize,
    kind: Kind,
    /// The attribute that it leaves from.
    line: Option<usize>,
    title: String,
}

#[derive(Clone, Copy, Default)]
struct Place {
    x: usize,
    y: usize,
}

/// Each foreign key once, whichever side declares it.
fn edges(classes: &[ClassMap]) -> Vec<Edge> {
    let position = |name: &str| classes.iter().position(|class| class.name() == name);
    let mut edges: Vec<Edge> = Vec::new();
    for (at, class) in classes.iter().enumerate() {
        let parent = class.extends().and_then(position);
        edges.extend(parent.map(|to| Edge {
            from: at,
            to,
            kind: Kind::Extends,
            line: None,
            title: "extends".into(),
        }));
        for way in class
            .associations()
            .iter()
            .skip(parent.map_or(0, |parent| classes[parent].associations().len()))
        {
            let Some(other) = position(way.target()) else { continue };
            let (from, to, kind) = match way.through() {
                // A class for the link table shows both its keys already.
                Some(table) if classes.iter().any(|class| class.table() == Some(table)) => continue,
                Some(_) => (at.max(other), at.min(other), Kind::ManyToMany),
                None if way.is_many() => (other, at, Kind::Refers),
                None => (at, other, Kind::Refers),
            };
            let line = classes[from].attributes().iter().position(|own| {
                kind == Kind::Refers && way.by().first().is_some_and(|by| by == own.name())
            });
            let title = format!("{}.{}", class.name(), way.name());
            match edges
                .iter_mut()
                .find(|edge| (edge.from, edge.to, edge.kind, edge.line) == (from, to, kind, line))
            {
                Some(known) => known.title += &format!(", {title}"),
                None => edges.push(Edge { from, to, kind, line, title }),
            }
        }
    }
    edges
}

fn height(class: &ClassMap) -> usize {
    HEAD + LINE * class.attributes().len().min(MOST_LINES) + 8
}

fn places(classes: &[ClassMap], edges: &[Edge]) -> Vec<Place> {
    let mut columns: Vec<Option<usize>> = vec![None; classes.len()];
    let targets = |at: usize| {
        edges.iter().filter(move |edge| edge.from == at && edge.to != at).map(|edge| edge.to)
    };
    // On a cycle none is ready, and the first that is left goes next.
    while let Some(left) = columns.iter().position(Option::is_none) {
        let ready = (0..classes.len())
            .find(|at| columns[*at].is_none() && targets(*at).all(|to| columns[to].is_some()))
            .unwrap_or(left);
        let first = targets(ready).filter_map(|to| columns[to]).max().map_or(0, |last| last + 1);
        let most = MOST_IN_COLUMN.max(classes.len().isqrt());
        columns[ready] = (first..)
            .find(|column| columns.iter().filter(|other| **other == Some(*column)).count() < most);
    }
    // A class that refers to nothing stands beside the first that refers to it, so no line runs behind others.
    for at in (0..classes.len()).filter(|at| targets(*at).next().is_none()) {
        let nearest = edges
            .iter()
            .filter(|edge| edge.to == at && edge.from != at)
            .filter_map(|edge| columns[edge.from])
            .min();
        columns[at] = columns[at].max(nearest.and_then(|column| column.checked_sub(1)));
    }
    let mut places = vec![Place::default(); classes.len()];
    for column in 0..=columns.iter().flatten().copied().max().unwrap_or(0) {
        let level_with = |at: usize| {
            targets(at).filter(|to| columns[*to] < Some(column)).map(|to| places[to].y).min()
        };
        let mut members: Vec<_> = (0..classes.len())
            .filter(|at| columns[*at] == Some(column))
            .map(|at| (level_with(at), at))
            .collect();
        members.sort_by_key(|(level, at)| (level.unwrap_or(usize::MAX), *at));
        let mut y = 8;
        for (level, at) in members {
            places[at] = Place { x: 40 + column * (WIDTH + GAP), y: y.max(level.unwrap_or(0)) };
            y = places[at].y + height(&classes[at]) + 22;
        }
    }
    places
}

fn path(edge: &Edge, places: &[Place]) -> String {
    let (from, to) = (places[edge.from], places[edge.to]);
    let (start, end) = (
        from.y + edge.line.map_or(HEAD / 2, |line| HEAD + line.min(MOST_LINES - 1) * LINE + 13),
        to.y + HEAD / 2,
    );
    let (x, bend) =
        if to.x < from.x { (to.x + WIDTH, to.x + WIDTH + GAP / 2) } else { (to.x, to.x - 36) };
    format!("M{} {start} C{} {start} {bend} {end} {x} {end}", from.x, from.x - 36)
}

fn cut(text: &str, most: usize) -> String {
    if text.chars().count() > most {
        text.chars().take(most - 1).chain(['…']).collect()
    } else {
        text.into()
    }
}

fn class_box(class: &ClassMap, Place { x, y }: Place) -> Markup {
    let all = class.attributes();
    let shown = if all.len() > MOST_LINES { MOST_LINES - 1 } else { all.len() };
    let baseline = |line: usize| y + HEAD + line * LINE + 17;
    html! {
        a href=(link("class", &[("name", class.name())])) {
            title { (class.name()) }
            rect.box x=(x) y=(y) width=(WIDTH) height=(height(class)) rx="6" {}
            rect.head x=(x) y=(y) width=(WIDTH) height=(HEAD) rx="6" {}
            text.name x=(x + 10) y=(y + 20) { (cut(class.name(), 22)) }
            @for (line, attribute) in all.iter().take(shown).enumerate() {
                @let ty = attribute.ty().to_string();
                text.key[class.key().any(|key| key.name() == attribute.name())] x=(x + 10) y=(baseline(line)) { (cut(attribute.name(), 28 - ty.len())) }
                text.type x=(x + WIDTH - 10) y=(baseline(line)) { (ty) }
            }
            @if shown < all.len() { text.more x=(x + 10) y=(baseline(shown)) { "and " (all.len() - shown) " more" } }
        }
    }
}

pub(super) fn show(site: &Site, _: &Form) -> Result<Answer> {
    let classes = site.broker()?.classes()?;
    let edges = edges(&classes);
    let places = places(&classes, &edges);
    let width = places.iter().map(|place| place.x + WIDTH + 8).max().unwrap_or(0);
    let bottom = classes
        .iter()
        .zip(&places)
        .map(|(class, place)| place.y + height(class) + 8)
        .max()
        .unwrap_or(0);
    Ok(Answer::Page(html! {
        h1 { "Classes" }
        p.quiet { "An arrow leads from a foreign key to its class; a dashed line is many-to-many, and a dotted arrow leads to a base class. Choose a class to see its map." }
        div.scroll {
            svg.diagram width=(width) height=(bottom) viewBox={ "0 0 " (width) " " (bottom) } {
                marker #arrow viewBox="0 0 10 10" refX="10" refY="5" markerWidth="7" markerHeight="7" orient="auto" { path d="M0 0 10 5 0 10z" {} }
                @for edge in &edges {
                    path.edge.many[edge.kind == Kind::ManyToMany].extends[edge.kind == Kind::Extends] d=(path(edge, &places))
                        marker-end=[(edge.kind != Kind::ManyToMany).then_some("url(#arrow)")] { title { (edge.title) } }
                }
                @for (class, place) in classes.iter().zip(&places) { (class_box(class, *place)) }
            }
        }
    }))
}
