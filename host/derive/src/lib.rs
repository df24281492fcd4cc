//! The derive macros of Mooring. Use them through the `mooring` crate.

mod field;
mod hierarchy;
mod members;
mod persistent;
mod settings;

use proc_macro::TokenStream;
use syn::{Data, DeriveInput, Error, parse_macro_input};

fn expand(
    input: &DeriveInput,
    derive: fn(&DeriveInput) -> syn::Result<proc_macro2::TokenStream>,
) -> TokenStream {
    let expanded = match input.generics.params.first() {
        Some(parameter) => Err(Error::new_spanned(parameter, "a stored type cannot be generic")),
        None => derive(input),
    };
    expanded.unwrap_or_else(Error::into_compile_error).into()
}

/// Gives a struct a default map, and a constant for each field to write criteria with.
///
/// ```
/// use mooring::Decimal;
/// use mooring::prelude::*;
///
/// #[derive(Persistent)]
/// #[mooring(table = "invoices")]
/// struct Invoice {
///     #[mooring(key, generator = "hilo")]
///     id: i64,
///     #[mooring(len = 20, unique, proxy)]
///     number: String,
///     #[mooring(decimal(10, 2))]
///     total: Decimal,
///     #[mooring(by = invoice_id, dependent)]
///     lines: Many<Line>,
///     #[mooring(version)]
///     revision: i64,
/// }
///
/// #[derive(Persistent)]
/// struct Line {
///     #[mooring(key, generator = "hilo")]
///     id: i64,
///     invoice_id: i64,
///     invoice: One<Invoice>,
/// }
///
/// let large = Invoice::find().filter(Invoice::TOTAL.gt(Decimal::from(100))).with(Invoice::LINES);
/// ```
///
/// Each setting means what the key of that name does in a maps file, which overrides it.
///
/// | on | settings |
/// |---|---|
/// | the struct | `class = "…"`, `table = "…"`, `schema = "…"`, `was = "…"`, `mechanism = "…"`, `unique(a, b)`, `index(a, b)`, `inheritance = "…"`, `discriminator = "…"`, `discriminator_value = "…"`, `abstract`, `read_only`, `lockable`, `requires_lock`, `compare_values`, `cache`, and `rules` to run its `Rules` |
/// | an attribute | `key`, `generator = "…"`, `version`, `soft_delete`, `column = "…"`, `was = "…"`, `len = n`, `decimal(p, s)`, `unique`, `index`, `proxy`, `collation = "native"`, `default = literal`, `default_now`, `default_sql = "…"`, `computed` or `computed = "…"` |
/// | a `One` or a `Many` | `by = a` or `by(a, b)`, `through = "…"`, `to = a`, `cascade(retrieve, save, delete)`, `dependent`, `order("a desc", "b")`, `position = a`, `foreign_key = false`, `shares_version` |
///
/// A field can also be:
///
/// - `base`: the struct that this one extends;
/// - `embedded`, with an optional `prefix = "…"`: a value with `#[derive(Embedded)]`, or an `Option` of one;
/// - `json`: a serde value in one JSON column;
/// - `with = Type`: stored through a `Convert`;
/// - `rename = "…"`: known to maps and criteria by a name that no field can have;
/// - `skip`: not stored, and `Default` when it is loaded.
///
/// On an enum whose variants each hold a class of one hierarchy, `#[mooring(base = Player)]` names
/// the class that they all are. Criteria on the enum give each object as its own struct.
#[proc_macro_derive(Persistent, attributes(mooring))]
pub fn derive_persistent(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    expand(
        &input,
        if matches!(input.data, Data::Enum(_)) { hierarchy::derive } else { persistent::derive },
    )
}

/// Lets a struct be stored in the columns of the class that holds it: `#[mooring(embedded)]`.
///
/// ```
/// use mooring::prelude::*;
///
/// #[derive(Embedded)]
/// struct Money {
///     cents: i64,
///     #[mooring(len = 3)]
///     currency: String,
/// }
///
/// #[derive(Persistent)]
/// struct Contract {
///     #[mooring(key)]
///     id: i64,
///     // The columns revenue_cents and revenue_currency.
///     #[mooring(embedded)]
///     revenue: Money,
/// }
///
/// let in_euros = Contract::find().filter(Contract::REVENUE.then(Money::CURRENCY).eq("EUR"));
/// ```
#[proc_macro_derive(Embedded, attributes(mooring))]
pub fn derive_embedded(input: TokenStream) -> TokenStream {
    expand(&parse_macro_input!(input as DeriveInput), persistent::derive_embedded)
}

/// Lets a newtype be stored as what it wraps, or an enum without fields as text: each variant's
/// name in snake_case, or its `#[mooring(rename = "…")]`.
///
/// ```
/// use mooring::{Field, Value};
///
/// #[derive(Field)]
/// struct BoatId(i64);
///
/// #[derive(Field)]
/// enum Rig {
///     GaffCutter,
///     #[mooring(rename = "SLP")]
///     Sloop,
/// }
///
/// assert_eq!(Rig::GaffCutter.to_value()?, Value::from("gaff_cutter"));
/// assert_eq!(BoatId(7).to_value()?, Value::from(7));
/// # Ok::<(), mooring::Error>(())
/// ```
#[proc_macro_derive(Field, attributes(mooring))]
pub fn derive_field(input: TokenStream) -> TokenStream {
    expand(&parse_macro_input!(input as DeriveInput), field::derive)
}
