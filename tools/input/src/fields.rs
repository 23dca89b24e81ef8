//! Takes values out of a TOML table, so that every refusal can name its line.

use std::ops::Range;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

/// What is wrong, and at which byte of the file.
#[derive(Debug)]
pub struct Refusal {
    /// Past the end, if no one place is at fault.
    pub at: usize,
    /// The cause and the fix.
    pub message: String,
}

impl Refusal {
    /// As one line for a person, given the `text` of the `file`.
    pub fn in_file(self, file: &Path, text: &str) -> anyhow::Error {
        let line = text.get(..self.at).map(|before| before.split('\n').count());
        let place = line.map(|line| format!(", line {line}")).unwrap_or_default();
        anyhow::anyhow!("{file:?}{place}: {}", self.message)
    }
}

/// A value, or why the file is refused.
pub type Result<T> = std::result::Result<T, Refusal>;

/// Refuses what stands at `place`.
pub fn refuse<T>(place: Range<usize>, message: impl std::fmt::Display) -> Result<T> {
    Err(Refusal { at: place.start, message: format!("{message:#}") })
}

impl From<toml::de::Error> for Refusal {
    fn from(error: toml::de::Error) -> Self {
        // A bare word that begins as `nan`, `inf`, `true` or `false` does is taken for one of those.
        let fix = if error.message().starts_with("invalid ") { "; put text in quotes" } else { "" };
        let message = format!("{}{fix}", error.message());
        Self { at: error.span().map_or(0, |span| span.start), message }
    }
}

/// A value of any type, with its place.
pub type Value<'a> = Spanned<DeValue<'a>>;

/// Reads a value as a `T`.
pub fn convert<'a, T: Deserialize<'a>>(value: Value<'a>) -> Result<T> {
    let place = value.span();
    T::deserialize(ValueDeserializer::from(value))
        .or_else(|error| refuse(error.span().unwrap_or(place), in_plain_words(error.message())))
}

/// serde speaks of Rust's types.
fn in_plain_words(message: &str) -> String {
    let whole = "a whole number, 0 or more, without quotes";
    let types = [
        ("usize", whole),
        ("u64", whole),
        ("u32", whole),
        ("u16", "a whole number up to 65535, without quotes"),
        ("f64", "a number without quotes"),
        ("wanted string or table", "give one word here, in quotes, and not a list or a number"),
        ("a boolean", "true or false, without quotes"),
    ];
    let plain = types
        .iter()
        .find_map(|(name, words)| Some(format!("{}{words}", message.strip_suffix(name)?)));
    plain.unwrap_or_else(|| {
        message.replace("unknown field", "unknown key").replace("unknown variant", "unknown value")
    })
}

/// The items of a list, or a single value as a list of one.
pub fn items<'a>(key: &str, value: Value<'a>) -> Result<Vec<Value<'a>>> {
    match value.get_ref() {
        DeValue::Array(items) if items.is_empty() => refuse(
            value.span(),
            format_args!("{key} is an empty list; give it a value or remove it"),
        ),
        DeValue::Array(items) => Ok(items.to_vec()),
        _ => Ok(vec![value]),
    }
}

/// A table from which keys are taken, one by one.
pub struct Fields<'a> {
    /// Where its heading stands.
    pub place: Range<usize>,
    /// The keys that are left.
    pub table: DeTable<'a>,
    asked: Vec<String>,
}

impl<'a> Fields<'a> {
    /// The top level of a file.
    pub fn parse(text: &'a str) -> Result<Self> {
        let table = DeTable::parse(text)?;
        Ok(Self::new(table.span(), table.into_inner()))
    }

    /// The table at `place`.
    pub fn new(place: Range<usize>, table: DeTable<'a>) -> Self {
        Self { place, table, asked: Vec::new() }
    }

    /// A value of any type, if the key is there.
    pub fn take(&mut self, key: &str) -> Option<Value<'a>> {
        self.asked.push(key.into());
        self.table.remove(key)
    }

    /// A value with its place.
    pub fn placed<T: Deserialize<'a>>(&mut self, key: &'static str) -> Result<Option<Spanned<T>>> {
        self.take(key).map(|value| Ok(Spanned::new(value.span(), convert(value)?))).transpose()
    }

    /// A value, if the key is there.
    pub fn get<T: Deserialize<'a>>(&mut self, key: &'static str) -> Result<Option<T>> {
        self.take(key).map(convert).transpose()
    }

    /// A value that `accept` takes; `wanted` describes those.
    pub fn checked<T: Deserialize<'a>>(
        &mut self,
        key: &'static str,
        wanted: &str,
        accept: impl Fn(&T) -> bool,
    ) -> Result<Option<T>> {
        match self.placed(key)? {
            Some(value) if !accept(value.get_ref()) => {
                refuse(value.span(), format_args!("{key} must be {wanted}"))
            }
            value => Ok(value.map(Spanned::into_inner)),
        }
    }

    /// The [`items`] of a key, or none.
    pub fn list<T: Deserialize<'a>>(&mut self, key: &'static str) -> Result<Vec<Spanned<T>>> {
        let values = self.take(key).map(|value| items(key, value)).transpose()?.unwrap_or_default();
        values.into_iter().map(|value| Ok(Spanned::new(value.span(), convert(value)?))).collect()
    }

    /// The table that is headed `[key]`.
    pub fn table(&mut self, key: &'static str) -> Result<Option<Self>> {
        match self.take(key).map(|value| (value.span(), value.into_inner())) {
            None => Ok(None),
            Some((place, DeValue::Table(table))) => Ok(Some(Self::new(place, table))),
            Some((place, _)) => {
                refuse(place, format_args!("{key} is one table; start it with [{key}]"))
            }
        }
    }

    /// The tables that are headed `[[key]]`.
    pub fn tables(&mut self, key: &'static str) -> Result<Vec<Self>> {
        let values = self.take(key).map(|value| items(key, value)).transpose()?.unwrap_or_default();
        let table = |value: Value<'a>| match (value.span(), value.into_inner()) {
            (place, DeValue::Table(table)) => Ok(Self::new(place, table)),
            (place, _) => refuse(place, format_args!("{key} is a table; start it with [[{key}]]")),
        };
        values.into_iter().map(table).collect()
    }

    /// Refuses the first key that nobody asked for.
    pub fn finish(self) -> Result<()> {
        let Some(key) = self.table.keys().min_by_key(|key| key.span().start) else { return Ok(()) };
        let known = self.asked.join(", ");
        refuse(
            key.span(),
            format_args!("unknown key {:?}; the keys here are {known}", key.get_ref()),
        )
    }
}
