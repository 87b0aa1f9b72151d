//! The JSON Schema of the file, for editors.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::Value;

use super::{Config, Dscp, Location, Network, OrOff, Percent, Secret, Size, Skip, Span, reference};
use crate::rtr::Version;

macro_rules! described {
    ($($name:ty: $schema:tt),* $(,)?) => {$(
        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

described! {
    Span: {"type": "string", "pattern": "^\\s*[0-9]"},
    Size: {"type": "string", "pattern": "^\\s*[0-9]+\\s*([KMG]i)?B$"},
    OrOff<Span>: {"type": "string", "pattern": "^(off$|\\s*[0-9])"},
    OrOff<Percent>: {"type": "string", "pattern": "^(off|\\s*[0-9]+\\s*%)$"},
    Location: {"type": "string", "minLength": 1},
    Network: {"type": "string"},
    Secret: {"type": "string"},
    Skip: {"type": "string"},
    Version: {"enum": [0, 1, 2]},
    Dscp: {"type": ["integer", "string"], "minimum": 0, "maximum": 63},
}

/// The descriptions are those of the manual.
pub fn schema() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let mut schema = settings.into_generator().into_root_schema_for::<Config>().to_value();
    for section in reference::sections() {
        let table = match section.header {
            "" => String::new(),
            header if header.starts_with("[[") => format!("/properties/{}/items", section.name()),
            _ => format!("/properties/{}", section.name()),
        };
        for key in &section.keys {
            if let Some(Value::Object(own)) =
                schema.pointer_mut(&format!("{table}/properties/{}", key.name))
            {
                own.insert("description".into(), reference::plain(key.meaning).into());
                own.retain(|name, value| name != "default" || !(value.is_null() || value == ""));
            }
        }
    }
    schema
}
