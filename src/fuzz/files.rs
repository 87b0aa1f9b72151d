//! The files that validators and operators write.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use super::{Scratch, check_table};
use crate::config::Config;
use crate::format::{self, Format, Options, text};
use crate::payload::{Dataset, Table, Timestamp};
use crate::slurm::{Exceptions, Strictness};
use crate::transport::ssh::AuthorizedKeys;

const OPTIONS: Options = Options { format: Format::Auto, max_bytes: 1 << 20, max_records: 10_000 };

pub fn export(input: &[u8]) -> bool {
    dataset(input, &OPTIONS)
}

pub fn rpsl(input: &[u8]) -> bool {
    dataset(input, &Options { format: Format::Rpsl, ..OPTIONS })
}

fn dataset(input: &[u8], options: &Options) -> bool {
    let data = match format::read(input, options) {
        Ok(data) => data,
        Err(error) => {
            let message = format!("{error:#}");
            assert!(!message.contains(char::is_control) && message.len() < 2000, "{message:?}");
            return false;
        }
    };
    assert!(!data.skipped.samples.concat().contains(char::is_control), "{:?}", data.skipped);
    let table = Dataset::into_table([data.clone()]);
    check_table(&table);
    assert_eq!(data.counts(), table.counts());

    let mut json = Vec::new();
    format::write::json(&mut json, &data, Default::default()).unwrap();
    let again = format::read(&json[..], &Options::default()).unwrap();
    assert_eq!((again.skipped.count, again.generated), (0, data.generated));
    assert_eq!(again.expiries().max(), data.expiries().max());
    assert_eq!(Dataset::into_table([again]), table);

    if let Ok(text) = str::from_utf8(input)
        && !text.contains(['\0', '\u{feff}'])
    {
        // One repacking for each input, as they are slow.
        let repacked = if input.len().is_multiple_of(4) {
            let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
            gzip.write_all(input).unwrap();
            gzip.finish().unwrap()
        } else {
            [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect()
        };
        assert_eq!(format::read(&repacked[..], options).unwrap(), data);
    }
    true
}

/// A form feed parts the files of a set.
pub fn slurm(input: &[u8]) -> bool {
    let Ok(text) = text::decode(input) else { return false };
    let files: Vec<_> =
        text.split('\x0c').enumerate().map(|(at, text)| (at.to_string(), text.into())).collect();
    let [strict, lenient] =
        [Strictness::Strict, Strictness::Lenient].map(|how| Exceptions::parse(&files, how));
    for error in [&strict, &lenient].into_iter().filter_map(|result| result.as_ref().err()) {
        assert!(!format!("{error:#}").contains(char::is_control), "{error:#}");
    }
    let Ok(lenient) = lenient else {
        assert!(strict.is_err());
        return false;
    };
    assert!(!lenient.warnings().concat().contains(char::is_control));
    let sample = format::read(&include_bytes!("../../contrib/sample.json")[..], &OPTIONS).unwrap();
    let sample = Dataset::into_table([sample]);
    let (table, rules) = lenient.apply_and_explain(sample.clone());
    check_table(&table);
    assert_eq!(lenient.apply_and_explain(table.clone()).0, table);
    // No filter takes away what is asserted.
    let asserted = lenient.apply_and_explain(Table::default()).0;
    assert!(asserted.vrps().iter().all(|vrp| table.vrps().contains(vrp)));
    assert!(asserted.keys().iter().all(|key| table.keys().contains(key)));
    if let Ok(strict) = strict {
        assert_eq!(strict.apply_and_explain(sample), (table, rules));
    }
    true
}

pub fn authorized_keys(input: &[u8]) -> bool {
    let Ok(text) = text::decode(input) else { return false };
    let mut keys = AuthorizedKeys::default();
    let refused = keys.add(&text);
    let admits = |keys: &AuthorizedKeys, key: &_, address: &str| {
        keys.admit(key, address.parse().unwrap(), Timestamp(1_900_000_000)).is_ok()
    };
    // What is refused takes nothing from the keys before it.
    let first_refused = refused.first().map_or(usize::MAX, |(number, _)| *number);
    let mut sound = AuthorizedKeys::default();
    assert!(
        sound
            .add(
                &Vec::from_iter(
                    text.replace("\r\n", "\n").split(['\n', '\r']).take(first_refused - 1)
                )
                .join("\n")
            )
            .is_empty()
    );
    for key in sound.iter() {
        assert!(admits(&keys, key, "192.0.2.1") >= admits(&sound, key, "::ffff:192.0.2.1"));
        assert!(admits(&keys, key, "2001:db8::1") >= admits(&sound, key, "2001:db8::1"));
    }
    refused.is_empty() && !keys.is_empty()
}

pub fn config(input: &[u8]) -> bool {
    let file = Scratch::new(input);
    match Config::read(&file.0) {
        Ok(config) => {
            assert_eq!(config.rtr.timers(), config.rtr.timers().clamped());
            assert_eq!(Config::socket_of(&file.0).unwrap(), config.socket());
            // This is how it reaches the workers.
            let json = serde_json::to_string(&config).unwrap();
            assert_eq!(serde_json::from_str::<Config>(&json).unwrap(), config);
            true
        }
        Err(error) => {
            assert!(format!("{error:#}").starts_with(file.0.to_str().unwrap()), "{error:#}");
            false
        }
    }
}

/// A list of routes in any form.
pub fn routes(input: &[u8]) -> bool {
    let Ok(list) = crate::format::routes::read(input, None) else { return false };
    assert!(list.routes.is_sorted_by(|a, b| a < b) && list.routes.len() <= list.entries);
    list.fault().is_none()
}
