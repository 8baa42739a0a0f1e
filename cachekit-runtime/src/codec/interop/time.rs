//! Dates and times. An argument is Unix seconds, and a value is a map that marks ISO 8601 text, such
//! as `{"__date__": true, "value": "2030-01-31"}`.

use std::{
    fmt::Write,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rmp::Marker;

use super::writer::{Layout, Profile, Writer, Written, text, unfit};

const NANOS: i128 = 1_000_000_000;
const OUT_OF_RANGE: &str = "a leap second, or a year outside 1 to 9999";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Temporal {
    Instant,
    NaiveDateTime,
    Date,
    Time,
}

impl Temporal {
    /// What chrono is writing, from the name of the type that it gives to `collect_str`.
    pub(super) fn of_chrono(displayed: &str) -> Option<Self> {
        let path = displayed.trim_start_matches('&').strip_prefix("chrono::")?;
        let kinds = [
            ("datetime::serde::", Self::Instant),
            ("naive::datetime::serde::", Self::NaiveDateTime),
            ("naive::date::serde::", Self::Date),
            ("naive::time::", Self::Time),
        ];
        kinds.into_iter().find(|(module, _)| path.starts_with(module)).map(|(_, kind)| kind)
    }

    fn mark(self) -> &'static str {
        match self {
            Self::Instant | Self::NaiveDateTime => "__datetime__",
            Self::Date => "__date__",
            Self::Time => "__time__",
        }
    }
}

impl Writer {
    pub(super) fn temporal(&mut self, kind: Temporal, text: &str) -> Written {
        let nanos = (kind == Temporal::Instant)
            .then(|| unix_nanos(text).ok_or_else(|| unfit(OUT_OF_RANGE)))
            .transpose()?;
        if self.profile == Profile::Arguments {
            let nanos = nanos.ok_or_else(|| unfit("a date or time with no offset in a key"))?;
            // Whole microseconds and then one division, so that every language rounds alike.
            return self.float(nanos.div_euclid(1000) as f64 / 1e6);
        }
        let mut marked = self.open(Layout::Map)?;
        marked.field(kind.mark(), &true)?;
        marked.field("value", &text.replace('Z', "+00:00"))?;
        marked.close()
    }

    /// Replaces the struct from `start` on, unless it only shares its name with `SystemTime`.
    pub(super) fn rewrite_system_time(&mut self, start: usize) -> Written {
        let Ok(time) = rmp_serde::from_slice::<SystemTime>(&self.bytes[start..]) else {
            return Ok(());
        };
        let mut text = String::new();
        write!(text, "{}", humantime::format_rfc3339(time)).map_err(|_| unfit(OUT_OF_RANGE))?;
        self.bytes.truncate(start);
        self.temporal(Temporal::Instant, &text)
    }
}

/// The text of the marked map at the start of `bytes`, and what follows the map.
pub(super) fn marked_text(bytes: &[u8]) -> Option<(&str, &[u8])> {
    let mut rest = bytes.strip_prefix(&[Marker::FixMap(2).to_u8()])?;
    let (mut is_marked, mut value) = (false, None);
    for _ in 0..2 {
        let (key, after) = text(rest)?;
        if key == b"value" {
            let (content, after) = text(after)?;
            (value, rest) = (str::from_utf8(content).ok(), after);
        } else {
            let kinds = [Temporal::Instant, Temporal::Date, Temporal::Time];
            is_marked = kinds.iter().any(|kind| kind.mark().as_bytes() == key);
            rest = after.strip_prefix(&[Marker::True.to_u8()])?;
        }
    }
    Some((value.filter(|_| is_marked)?, rest))
}

/// `None` before 1970, where serde has no form for one.
pub(super) fn system_time(text: &str) -> Option<SystemTime> {
    let nanos = unix_nanos(text).filter(|&nanos| nanos >= 0)?;
    UNIX_EPOCH.checked_add(Duration::new((nanos / NANOS) as u64, (nanos % NANOS) as u32))
}

/// Reads RFC 3339. `humantime` takes neither offsets nor years before 1970.
fn unix_nanos(text: &str) -> Option<i128> {
    let (date, rest) = text.split_once('T')?;
    let (time, zone) = rest.split_at(rest.find(['Z', '+', '-'])?);
    let (time, fraction) = time.split_once('.').unwrap_or((time, "0"));
    let ([year, month, day], [hour, minute, second]) = (numbers(date, '-')?, numbers(time, ':')?);
    let [nanos] = numbers(format!("{fraction:0<9}").get(..9)?, '.')?;
    let offset = match zone.split_at(1) {
        ("Z", "") => 0,
        (sign, offset) => {
            let [hours, minutes] = numbers(offset, ':')?;
            (hours * 60 + minutes) * if sign == "-" { -60 } else { 60 }
        }
    };
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let months = [31, 28 + i128::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let (this_month, earlier) = months.get(..month as usize)?.split_last()?;
    let in_range = (1..=9999).contains(&year) && (1..=*this_month).contains(&day);
    if !in_range || hour > 23 || minute > 59 || second > 59 {
        return None;
    }
    let days_before = |year: i128| {
        let past = year - 1;
        past * 365 + past / 4 - past / 100 + past / 400
    };
    let days = days_before(year) - days_before(1970) + earlier.iter().sum::<i128>() + day - 1;
    Some((((days * 24 + hour) * 60 + minute) * 60 + second - offset) * NANOS + nanos)
}

fn numbers<const N: usize>(text: &str, separator: char) -> Option<[i128; N]> {
    let parsed = text.split(separator).map(|part| part.parse::<u32>().ok().map(i128::from));
    parsed.collect::<Option<Vec<_>>>()?.try_into().ok()
}
