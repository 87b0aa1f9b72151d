//! Fitting text to the terminal. A pipe gets whole lines, unless `COLUMNS` is set.

use std::env;
use std::io::{self, Write};
use std::sync::OnceLock;

use itertools::Itertools;
use textwrap::core::display_width;
use textwrap::{Options, WordSplitter};

use crate::logging::printable;

const GAP: usize = 2;

fn line_width() -> usize {
    static WIDTH: OnceLock<usize> = OnceLock::new();
    *WIDTH.get_or_init(find_line_width)
}

fn find_line_width() -> usize {
    let asked = env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    let of_terminal = || rustix::termios::tcgetwinsize(io::stdout()).ok().map(|size| size.ws_col);
    asked.or_else(of_terminal).filter(|&width| width >= 20).map_or(usize::MAX, usize::from)
}

/// Lines after the first are indented.
pub fn paragraph(out: &mut impl Write, text: &str) -> io::Result<()> {
    wrap(out, &printable(text), line_width())
}

fn wrap(out: &mut impl Write, text: &str, width: usize) -> io::Result<()> {
    if text.len() <= width {
        return writeln!(out, "{}", text.trim_end());
    }
    let options =
        Options::new(width).subsequent_indent("    ").word_splitter(WordSplitter::NoHyphenation);
    writeln!(out, "{}", textwrap::fill(text.trim_end(), options))
}

/// Columns that do not fit go below their rows, with their names.
pub fn table<const N: usize>(
    out: &mut impl Write,
    head: [&str; N],
    rows: Vec<[String; N]>,
) -> io::Result<()> {
    table_within(out, head, rows, line_width())
}

fn table_within<const N: usize>(
    out: &mut impl Write,
    head: [&str; N],
    rows: Vec<[String; N]>,
    width: usize,
) -> io::Result<()> {
    let rows = rows.into_iter().map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = [head.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|at| {
        rows.iter().map(|row| display_width(&row[at])).fold(0, usize::max)
    });
    let fits = |count: &usize| widths[..*count].iter().sum::<usize>() + GAP * (count - 1) <= width;
    let aligned = (1..=N).rfind(fits).unwrap_or(1);
    for (place, row) in rows.iter().enumerate() {
        let padded = |at: usize| {
            format!("{}{}", row[at], " ".repeat(widths[at] + GAP - display_width(&row[at])))
        };
        wrap(out, &(0..aligned).map(padded).join(""), width)?;
        let rest = (aligned..N).filter(|&at| place > 0 && !["", "-"].contains(&row[at].as_str()));
        let rest = rest.map(|at| format!("{}: {}", head[at].to_lowercase(), row[at])).join("; ");
        if !rest.is_empty() {
            wrap(out, &format!("    {rest}"), width)?;
        }
    }
    Ok(())
}

#[test]
fn wide_characters_align_and_long_cells_go_below() {
    let shown = |width| {
        let rows = [["東京", "1", "-"], ["ams-1", "22", "it was notified and has not asked"]];
        let mut out = Vec::new();
        table_within(
            &mut out,
            ["NAME", "N", "NOTE"],
            rows.map(|row| row.map(String::from)).into(),
            width,
        )
        .unwrap();
        String::from_utf8(out).unwrap()
    };
    assert_eq!(
        shown(usize::MAX),
        "NAME   N   NOTE\n東京   1   -\nams-1  22  it was notified and has not asked\n"
    );
    assert_eq!(
        shown(30),
        "NAME   N\n東京   1\nams-1  22\n    note: it was notified and\n    has not asked\n"
    );
}
