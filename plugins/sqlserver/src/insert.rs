//! Inserts: split by the engine's limits, with generated or given keys, or by the bulk protocol.

use std::ops::Range;

use mooring_core::dialect::{Dialect, quoted_list};
use mooring_core::request::Insert;
use mooring_core::schema::Column;
use mooring_core::{Batch, Result, Rows, ValueRef};
use tiberius::{ColumnData, SqlBulkCopyOption, TokenRow};

use crate::error::unsupported;
use crate::link::Link;
use crate::native::Native;
use crate::product::{MAX_PARAMETERS, Tsql};
use crate::statement::typed_null;
use crate::storable;
use crate::value::{bind, carrier, encode};
use crate::words::string;

/// The most rows in `VALUES`.
const MAX_ROWS: usize = 1000;
/// Well under the limit of a request, since the driver builds each one whole in memory.
const MAX_BYTES: usize = 16 << 20;
/// A bulk insert takes three round trips.
const FEWEST_FOR_BULK: usize = 50;

/// The rows of each statement.
pub(crate) fn split(rows: &Batch) -> Vec<Range<usize>> {
    let most = (MAX_PARAMETERS / rows.width().max(1)).clamp(1, MAX_ROWS);
    let mut parts: Vec<Range<usize>> = Vec::new();
    let mut bytes = 0;
    for (index, row) in rows.rows().enumerate() {
        bytes += row.size();
        match parts.last_mut() {
            Some(part) if part.len() < most && bytes <= MAX_BYTES => part.end += 1,
            _ => {
                parts.push(index..index + 1);
                bytes = row.size();
            }
        }
    }
    parts
}

/// The batch that stores some of the rows, and its parameters. With `insert.generated`, its last
/// result set has the new keys in no order, each with the identity's increment.
pub(crate) fn sql<'a>(
    dialect: &Tsql,
    insert: &Insert,
    rows: &'a Batch,
    part: Range<usize>,
) -> Result<(String, Vec<ColumnData<'a>>)> {
    let table = dialect.table(&insert.table)?;
    let names = quoted_list(dialect, insert.columns.iter().map(|column| &column.name))?;
    let carriers: Vec<_> = insert.columns.iter().map(carrier).collect();
    let (mut data, mut tuples) = (Vec::new(), Vec::new());
    for index in part {
        let mut cells = Vec::new();
        for ((column, ty), value) in
            insert.columns.iter().zip(&carriers).zip(rows.row(index).values())
        {
            let cell = if value.is_null() && dialect.0.babelfish {
                typed_null(*ty)
            } else {
                data.push(bind(value, *ty));
                dialect.placeholder(data.len())?
            };
            cells.push(dialect.typed(cell, column));
        }
        tuples.push(cells.join(", "));
    }
    let key = insert.generated.as_ref().filter(|_| tuples.len() > 1);
    let mut sql = match key {
        None if insert.columns.is_empty() => {
            vec![format!("INSERT INTO {table} DEFAULT VALUES"); tuples.len()].join("; ")
        }
        None => format!("INSERT INTO {table} ({names}) VALUES ({})", tuples.join("), (")),
        Some(key) => {
            // OUTPUT without INTO fails on a table with triggers.
            let output = format!("OUTPUT INSERTED.{} INTO @keys", dialect.quote(&key.name)?);
            let statements = if insert.columns.is_empty() {
                let one = format!(
                    "INSERT INTO {table} DEFAULT VALUES; INSERT INTO @keys VALUES (SCOPE_IDENTITY())"
                );
                vec![one; tuples.len()].join("; ")
            } else {
                format!(
                    "INSERT INTO {table} ({names}) {output} {}",
                    ordered(dialect, insert, &tuples)
                )
            };
            let increment = format!("IDENT_INCR({})", string(&table));
            format!(
                "DECLARE @keys TABLE (k bigint); {statements}; SELECT k, {increment} FROM @keys"
            )
        }
    };
    if insert.generated.is_some() && key.is_none() {
        sql += "; SELECT CAST(SCOPE_IDENTITY() AS bigint), 1";
    }
    Ok((sql, data))
}

/// `INSERT … SELECT … ORDER BY` is the one form that promises in which order identities are given.
fn ordered(dialect: &Tsql, insert: &Insert, tuples: &[String]) -> String {
    let columns: Vec<_> = (1..=insert.columns.len()).map(|n| format!("c{n}")).collect();
    let columns = columns.join(", ");
    let rows: Vec<_> =
        tuples.iter().enumerate().map(|(n, cells)| format!("({cells}, {n})")).collect();
    let source = format!("FROM (VALUES {}) AS v ({columns}, n) ORDER BY n", rows.join(", "));
    match dialect.0.babelfish {
        // It cannot parse ORDER BY after OUTPUT, and numbers rows as a sorted subquery gives them.
        true => format!("SELECT {columns} FROM (SELECT TOP {} * {source}) AS s", rows.len()),
        false => format!("SELECT {columns} {source}"),
    }
}

pub(crate) fn store(
    link: &mut Link,
    insert: &Insert,
    rows: &Batch,
    keys: &mut Rows<'_>,
) -> Result<u64> {
    for (index, column) in insert.columns.iter().enumerate() {
        storable::check(link, column, Native::of(column), rows.rows().map(|row| row.get(index)))?;
    }
    let dialect = Tsql(link.product);
    // Babelfish's bulk insert fires no triggers and checks no foreign keys, whatever it is asked.
    if insert.bulk && !dialect.0.babelfish && rows.len() >= FEWEST_FOR_BULK && suits_bulk(insert) {
        return bulk(link, insert, rows).map(|()| 1);
    }
    let parts = split(rows);
    let mut store_all = |link: &mut Link| {
        parts.iter().try_for_each(|part| {
            let (sql, data) = sql(&dialect, insert, rows, part.clone())?;
            let answer = link.query(&sql, &data)?;
            if insert.generated.is_none() {
                return Ok(());
            }
            let found = answer.iter().filter(|row| row.optional(0).is_some());
            let mut generated: Vec<_> = found.map(|row| row.number(0)).collect();
            generated.sort_unstable();
            generated.dedup();
            if answer.first().is_some_and(|row| row.number(1) < 0) {
                generated.reverse();
            }
            if generated.len() != part.len() {
                return Err(unsupported(format!(
                    "table \"{}\" gave {} keys for {} rows; an INSTEAD OF trigger hides generated keys",
                    insert.table,
                    generated.len(),
                    part.len()
                )));
            }
            generated.into_iter().try_for_each(|key| keys.push_row([ValueRef::Int(key)]).map(drop))
        })
    };
    if insert.columns.iter().any(|column| column.identity) {
        let setting = format!("SET IDENTITY_INSERT {}", dialect.table(&insert.table)?);
        link.run(&format!("{setting} ON"))?;
        let stored = store_all(link);
        // A session has it on for one table at most. If this fails, the connection is closed.
        let restored = link.restore(&format!("{setting} OFF"));
        stored.and(restored)?;
    } else {
        store_all(link)?;
    }
    Ok(parts.len() as u64)
}

/// The bulk protocol converts nothing, so each column must be known to have its values' own type.
pub(crate) fn suits_bulk(insert: &Insert) -> bool {
    let exact = |column: &Column| match (Native::of(column), Native::made_for(column.ty, false)) {
        (Native::NVarChar(_), Native::NVarChar(_))
        | (Native::VarBinary(_), Native::VarBinary(_)) => true,
        (stored, made) => stored == made,
    };
    let plain = |name: &str| !name.contains(|c: char| c == ']' || c.is_control());
    !insert.columns.is_empty()
        && insert.table.schema.iter().chain([&insert.table.name]).all(|name| plain(name))
        && insert.columns.iter().all(|c| c.native.is_some() && exact(c) && plain(&c.name))
}

pub(crate) fn bulk(link: &mut Link, insert: &Insert, rows: &Batch) -> Result<()> {
    let dialect = Tsql(link.product);
    let table = dialect.table(&insert.table)?;
    let names =
        insert.columns.iter().map(|c| dialect.quote(&c.name)).collect::<Result<Vec<_>>>()?;
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    // Each of these is off by default.
    let options = SqlBulkCopyOption::CheckConstraints
        | SqlBulkCopyOption::FireTriggers
        | SqlBulkCopyOption::KeepNulls
        | SqlBulkCopyOption::KeepIdentity;
    link.request(|client, runtime| {
        runtime.wait(async {
            let mut load = client.bulk_insert_with_options(&table, &names, options, &[]).await?;
            for row in rows.rows() {
                let mut cells = TokenRow::with_capacity(row.len());
                row.values()
                    .zip(&insert.columns)
                    .for_each(|(v, column)| cells.push(encode(v, column.ty)));
                load.send(cells).await?;
            }
            load.finalize().await.map(drop)
        })
    })
}
