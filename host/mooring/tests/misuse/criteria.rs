use mooring::prelude::*;

#[derive(Persistent)]
struct Invoice {
    #[mooring(key)]
    id: i64,
    number: String,
}

#[derive(Persistent)]
struct Track {
    #[mooring(key)]
    id: i64,
}

fn wrong_type() {
    let _ = Invoice::ID.eq("one");
}

fn wrong_operator() {
    let _ = Invoice::ID.contains("1");
}

fn wrong_attribute() {
    let _ = Invoice::NUMBR.eq("A-1");
}

fn wrong_class() {
    let _ = Invoice::find().filter(Track::ID.eq(1));
}

fn main() {}
