use mooring::prelude::*;

#[derive(Persistent)]
struct UnknownSetting {
    #[mooring(primary)]
    id: i64,
}

#[derive(Persistent)]
struct ScaleAbovePrecision {
    #[mooring(key, decimal(2, 10))]
    id: mooring::Decimal,
}

#[derive(Persistent)]
#[mooring(inheritance = "joined")]
struct UnknownWord {
    #[mooring(key)]
    id: i64,
}

#[derive(Persistent)]
struct Generic<T> {
    #[mooring(key)]
    id: T,
}

fn main() {}
