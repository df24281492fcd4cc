//! The sequence behind an identity or serial column.

use mooring_core::Result;

use crate::connection::{LOCK_SPACE, PostgresConnection};

/// The sequence that numbers column `$2` of table `$1`, and whether it does so through a default.
/// Such a default need not own its sequence.
pub(crate) const SEQUENCE: &str = "
    SELECT CAST(s.seqrelid AS regclass) AS id, a.attidentity = '' AS serial,
        s.seqincrement AS step, s.seqmin AS least, s.seqmax AS most
    FROM pg_attribute a
    LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    JOIN pg_sequence s ON s.seqrelid = CASE
        WHEN a.attidentity <> '' THEN to_regclass(pg_get_serial_sequence($1, a.attname))
        WHEN pg_get_expr(d.adbin, d.adrelid) LIKE 'nextval(%::regclass)' THEN (
            SELECT min(refobjid) FROM pg_depend
            WHERE classid = CAST('pg_attrdef' AS regclass) AND objid = d.oid
                AND refclassid = CAST('pg_class' AS regclass) AND refobjid <> a.attrelid)
        END
    WHERE a.attrelid = to_regclass($1) AND a.attname = $2";

/// `setval` could undo a `nextval` that another session makes just before it. So a sequence that is
/// this near is stepped forward, and only one that is further behind is set.
const NEAR: i64 = 1000;

impl PostgresConnection {
    /// Makes the column's later keys greater than `key`, and never moves its sequence back.
    pub(crate) fn number_above(&mut self, table: &str, column: &str, key: i64) -> Result<()> {
        let sql = format!(
            "SELECT CAST(id AS oid), step, most FROM ({SEQUENCE}) AS s
             WHERE step > 0 AND $3 >= least AND COALESCE(pg_sequence_last_value(id) < $3, true)"
        );
        let read =
            |row: &tokio_postgres::Row| Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?));
        let behind: Vec<(u32, i64, i64)> = self.wire.query(&sql, &[&table, &column, &key], read)?;
        let Some((sequence, step, most)) = behind.first() else { return Ok(()) };
        let (id, key) = (format!("CAST({sequence} AS regclass)"), key.min(*most));
        // A sequence that was restarted tells where it is only by giving a number.
        let advance = format!(
            "SELECT pg_advisory_xact_lock({LOCK_SPACE}, {lock});
             WITH next AS MATERIALIZED (
                 SELECT ceil(({key} - CAST(nextval({id}) AS numeric)) / {step}) AS steps)
             SELECT CASE WHEN steps > {NEAR} THEN setval({id}, {key})
                 ELSE (SELECT max(nextval({id})) FROM generate_series(1, steps)) END FROM next",
            lock = sequence.cast_signed(),
        );
        // The lock keeps two sessions from setting it at once. Rolling back frees the lock at once,
        // and does not touch a sequence.
        self.wire.batch(&match self.transaction {
            Some(_) => format!(
                "SAVEPOINT mooring_keys; {advance}; ROLLBACK TO mooring_keys; RELEASE mooring_keys"
            ),
            None => advance,
        })
    }
}
