//! The dates and times of `chrono` and `jiff` as fields. What is finer than a microsecond is cut.

#[cfg(any(feature = "chrono", feature = "jiff"))]
macro_rules! calendar_fields {
    ($($rust:ty as $own:ident: |$from:ident| $to_own:expr, |$stored:ident| $to_rust:expr;)*) => {$(
        impl super::Field for $rust {
            const TYPE: super::Type = super::Type::$own;

            fn to_value(&self) -> crate::error::Result<super::Value> {
                let $from = *self;
                super::in_calendar($to_own)
            }

            fn from_value(value: super::ValueRef<'_>) -> crate::error::Result<Self> {
                let $stored = $own::from_value(value)?;
                $to_rust.ok_or_else(|| super::misfit(value, stringify!($rust)))
            }
        }
    )*};
}

#[cfg(any(feature = "chrono", feature = "jiff"))]
use mooring_core::{Date, DateTime, Time, Timestamp};

#[cfg(feature = "chrono")]
calendar_fields! {
    chrono::NaiveDate as Date:
        |date| Date::from_days(date.to_epoch_days()),
        |date| Self::from_epoch_days(date.days());
    chrono::NaiveTime as Time:
        |time| chrono_time(time),
        |time| Self::from_num_seconds_from_midnight_opt(
            (time.micros() / 1_000_000) as u32,
            time.parts().3 * 1000,
        );
    chrono::NaiveDateTime as DateTime:
        |local| chrono_date_time(local),
        |local| chrono::DateTime::from_timestamp_micros(local.micros()).map(|utc| utc.naive_utc());
    chrono::DateTime<chrono::Utc> as Timestamp:
        |instant| chrono_date_time(instant.naive_utc()).map(Timestamp::from_utc),
        |instant| Self::from_timestamp_micros(instant.micros());
    chrono::DateTime<chrono::FixedOffset> as Timestamp:
        |instant| chrono_date_time(instant.naive_utc()).map(Timestamp::from_utc),
        |instant| chrono::DateTime::from_timestamp_micros(instant.micros()).map(|utc| utc.fixed_offset());
}

#[cfg(feature = "chrono")]
fn chrono_time(time: chrono::NaiveTime) -> Option<Time> {
    use chrono::Timelike;
    Time::new(time.hour(), time.minute(), time.second(), time.nanosecond() / 1000)
}

#[cfg(feature = "chrono")]
fn chrono_date_time(local: chrono::NaiveDateTime) -> Option<DateTime> {
    Some(DateTime::new(Date::from_days(local.date().to_epoch_days())?, chrono_time(local.time())?))
}

#[cfg(feature = "jiff")]
calendar_fields! {
    jiff::civil::Date as Date: |date| from_jiff_date(date), |date| to_jiff_date(date);
    jiff::civil::Time as Time: |time| from_jiff_time(time), |time| to_jiff_time(time);
    jiff::civil::DateTime as DateTime:
        |local| from_jiff_date(local.date()).zip(from_jiff_time(local.time())).map(|(d, t)| DateTime::new(d, t)),
        |local| to_jiff_date(local.date()).zip(to_jiff_time(local.time())).map(|(d, t)| Self::from_parts(d, t));
    jiff::Timestamp as Timestamp:
        |instant| Timestamp::from_micros(instant.as_nanosecond().div_euclid(1000) as i64),
        |instant| Self::from_microsecond(instant.micros()).ok();
}

#[cfg(feature = "jiff")]
fn from_jiff_date(date: jiff::civil::Date) -> Option<Date> {
    Date::new(date.year().into(), date.month() as u32, date.day() as u32)
}

#[cfg(feature = "jiff")]
fn to_jiff_date(date: Date) -> Option<jiff::civil::Date> {
    let (year, month, day) = date.parts();
    jiff::civil::Date::new(year as i16, month as i8, day as i8).ok()
}

#[cfg(feature = "jiff")]
fn from_jiff_time(time: jiff::civil::Time) -> Option<Time> {
    Time::new(
        time.hour() as u32,
        time.minute() as u32,
        time.second() as u32,
        time.subsec_nanosecond() as u32 / 1000,
    )
}

#[cfg(feature = "jiff")]
fn to_jiff_time(time: Time) -> Option<jiff::civil::Time> {
    let (hour, minute, second, micros) = time.parts();
    jiff::civil::Time::new(hour as i8, minute as i8, second as i8, micros as i32 * 1000).ok()
}
