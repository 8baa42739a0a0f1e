//! The statements. Each is a transaction of its own, so a dropped call leaves none open.
//!
//! A key's value and its lease are in one row. Under READ COMMITTED a statement that waited for a
//! row checks its conditions again on the newest version, and that is the fence: no `set` or
//! `delete` can come between a commit's look at the lease and its write.
//!
//! Statements that wait for several rows take them in the order of `id`, so they cannot deadlock.
//! Times are passed in microseconds, and a row with no value expired at `-infinity`.

#[derive(Clone, Copy)]
pub(super) enum Sql {
    Read,
    Exists,
    Set,
    Delete,
    KeepStamps,
    Acquire,
    Renew,
    Commit,
    Release,
    Scan,
    Sweep,
    Notify,
}

/// For a change whose loss in a crash costs only a second computation.
const WITHOUT_FSYNC: &str = "set_config('synchronous_commit', 'off', true)";

const HELD: &str = "id = $1 AND holder = $2 AND held_until > now()";

impl Sql {
    /// In the order of their numbers.
    pub const ALL: [Self; 12] = [
        Self::Read,
        Self::Exists,
        Self::Set,
        Self::Delete,
        Self::KeepStamps,
        Self::Acquire,
        Self::Renew,
        Self::Commit,
        Self::Release,
        Self::Scan,
        Self::Sweep,
        Self::Notify,
    ];

    pub fn text(self, table: &str) -> String {
        let remaining = micros_until("nullif(expires, 'infinity')");
        match self {
            // LIMIT keeps it one index lookup for each key, whatever the statistics say.
            Self::Read => format!(
                "SELECT value, {remaining}, place::integer - 1
                FROM unnest($1::bytea[]) WITH ORDINALITY AS asked (id, place)
                CROSS JOIN LATERAL (
                    SELECT value, expires FROM {table} WHERE id = asked.id AND expires > now() LIMIT 1
                ) AS found"
            ),
            Self::Exists => format!("SELECT FROM {table} WHERE id = $1 AND expires > now()"),
            Self::Set => format!(
                "INSERT INTO {table} (id, long_key, value, expires)
                SELECT id, long_key, value, {expires}
                FROM unnest($1::bytea[], $2::bytea[], $3::bytea[], $4::bigint[])
                    AS given (id, long_key, value, ttl)
                ON CONFLICT (id) DO UPDATE SET value = excluded.value, expires = excluded.expires,
                    holder = NULL, held_until = NULL",
                expires = expiry("value", "ttl"),
            ),
            Self::Delete => format!(
                "WITH deleted AS (
                    DELETE FROM {table} WHERE id = ANY (ARRAY (
                        SELECT id FROM {table} WHERE id = ANY ($1) ORDER BY id FOR UPDATE
                    )) RETURNING expires
                ) SELECT FROM deleted WHERE expires > now()"
            ),
            Self::KeepStamps => format!(
                "INSERT INTO {table} AS stamp (id, long_key, value, expires)
                SELECT *, {expires} FROM unnest($1::bytea[], $2::bytea[], $3::bytea[])
                ON CONFLICT (id) DO UPDATE SET
                    value = CASE
                        WHEN stamp.expires <= now() OR length(stamp.value) <> 16 THEN excluded.value
                        WHEN encode(stamp.value, 'escape') ~ '^[0-9a-f]+$' THEN stamp.value
                        ELSE excluded.value
                    END,
                    expires = greatest(nullif(stamp.expires, 'infinity'), excluded.expires)
                RETURNING id, value",
                expires = from_now("$4"),
            ),
            Self::Acquire => format!(
                "INSERT INTO {table} AS entry (id, long_key, holder, held_until)
                VALUES ($1, $2, $3, {until})
                ON CONFLICT (id) DO UPDATE SET
                    holder = CASE WHEN {busy} THEN entry.holder ELSE $3 END,
                    held_until = CASE WHEN {busy} THEN entry.held_until ELSE excluded.held_until END,
                    awaited = CASE
                        WHEN entry.held_until > now() THEN entry.awaited OR entry.holder <> $3
                        ELSE false
                    END
                RETURNING
                    CASE WHEN expires > now() THEN value END,
                    CASE WHEN expires > now() THEN {remaining} END,
                    CASE WHEN holder <> $3 THEN {busy_for} END,
                    {WITHOUT_FSYNC}",
                until = from_now("$4"),
                busy = "entry.held_until > now() AND entry.holder <> $3",
                busy_for = micros_until("held_until"),
            ),
            Self::Renew => format!(
                "UPDATE {table} SET held_until = {until} WHERE {HELD} RETURNING {WITHOUT_FSYNC}",
                until = from_now("$3"),
            ),
            Self::Commit => format!(
                "UPDATE {table} SET value = $3, expires = {expires}, holder = NULL, held_until = NULL
                WHERE {HELD} RETURNING awaited",
                expires = expiry("$3::bytea", "$4"),
            ),
            Self::Release => format!(
                "UPDATE {table} SET holder = NULL, held_until = NULL
                WHERE {HELD} RETURNING awaited, {WITHOUT_FSYNC}"
            ),
            Self::Scan => format!(
                "SELECT id, long_key FROM {table} WHERE id >= $1 AND id < $2 AND expires > now()
                ORDER BY id LIMIT $3"
            ),
            Self::Sweep => format!(
                "DELETE FROM {table} WHERE id = ANY (ARRAY (
                    SELECT id FROM {table}
                    WHERE expires < 'infinity' AND greatest(expires, held_until) <= now()
                    ORDER BY greatest(expires, held_until) LIMIT $1 FOR UPDATE SKIP LOCKED
                )) RETURNING true"
            ),
            Self::Notify => "SELECT pg_notify($1, $2)".to_owned(),
        }
    }
}

fn from_now(micros: &str) -> String {
    format!("now() + {micros}::bigint * interval '1 microsecond'")
}

fn expiry(value: &str, ttl: &str) -> String {
    let deadline = from_now(ttl);
    format!("CASE WHEN {value} IS NULL THEN '-infinity' ELSE coalesce({deadline}, 'infinity') END")
}

fn micros_until(moment: &str) -> String {
    format!("(date_part('epoch', {moment} - clock_timestamp()) * 1e6)::bigint")
}
