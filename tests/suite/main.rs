//! Tests of the executable from outside: its sockets, its files and its log.

mod peers;
mod support;
