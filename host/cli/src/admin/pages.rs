//! The pending migration, and the offline locks.

use maud::html;
use mooring::{DataLoss, Error, ErrorKind, Lease, OfflineLock, Remedy, Result};

use super::layout::{Answer, Form, Site, badge, problem};

pub(super) fn migration(site: &Site, _: &Form) -> Result<Answer> {
    let broker = site.broker()?;
    let differences = broker.diff_schema()?;
    Ok(Answer::Page(html! {
        h1 { "Pending migration" }
        @if differences.is_empty() {
            p { (badge(true, "none")) " The schema is as the maps ask." }
        } @else {
            table {
                tr { th { "Mechanism" } th { "Table" } th { "Change" } th {} }
                @for difference in &differences {
                    tr {
                        td { (difference.mechanism()) } td { strong { (difference.table()) } } td { (difference.message()) }
                        td {
                            @match difference.remedy() {
                                Remedy::Migration => (badge(true, "safe")),
                                Remedy::LossyMigration => (badge(false, "loses data")),
                                _ => (badge(false, "needs work by hand")),
                            }
                        }
                    }
                }
            }
            h2 { "What " code { "mooring schema migrate" } " would run" }
            @match broker.migration_sql(DataLoss::Allow) { Ok(sql) => pre { (sql) }, Err(error) => (problem(&error)) }
        }
    }))
}

/// Names one hold, so that a lock which was given up and taken again is not the one released.
fn name_of(lease: &Lease) -> String {
    let parts = [
        lease.mechanism(),
        lease.class(),
        lease.key(),
        lease.owner(),
        &lease.acquired().to_string(),
    ];
    form_urlencoded::Serializer::new(String::new()).extend_keys_only::<_, &str>(parts).finish()
}

pub(super) fn locks(site: &Site, _: &Form) -> Result<Answer> {
    let leases = OfflineLock::list(&site.broker()?)?;
    let to_the_second = |time: mooring::Timestamp| {
        format!("{} {:.8} UTC", time.utc().date(), time.utc().time().to_string())
    };
    Ok(Answer::Page(html! {
        h1 { "Offline locks" }
        @if leases.is_empty() {
            p { "No one holds a lock." }
        } @else {
            table {
                tr { th { "Class" } th { "Key" } th { "Owner" } th { "Mode" } th { "Mechanism" } th { "Since" } th { "Until" } th {} }
                @for lease in &leases {
                    tr {
                        td { strong { (lease.class()) } } td { bdi { (lease.key()) } } td { bdi { (lease.owner()) } }
                        td { (format!("{:?}", lease.mode()).to_lowercase()) } td { (lease.mechanism()) }
                        td { (to_the_second(lease.acquired())) } td { (to_the_second(lease.expires())) }
                        td { form method="post" action="locks" { button name="lease" value=(name_of(lease)) { "Release" } } }
                    }
                }
            }
        }
    }))
}

pub(super) fn release(site: &Site, form: &Form) -> Result<Answer> {
    let broker = site.broker()?;
    let lease = OfflineLock::list(&broker)?
        .into_iter()
        .find(|lease| Some(name_of(lease).as_str()) == form.get("lease"));
    lease
        .ok_or_else(|| Error::new(ErrorKind::NotFound, "that lock is no longer held"))?
        .revoke(&broker)?;
    Ok(Answer::Done("locks".into()))
}
