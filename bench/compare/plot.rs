//! The ratios as an SVG bar chart on a logarithmic axis.

use super::report::Report;
use crate::stats::rounded;

const WIDTH: f64 = 900.0;
const LEFT: f64 = 370.0;
const RIGHT: f64 = 750.0;
const TOP: f64 = 44.0;
const BAR: f64 = 17.0;
const GAP: f64 = 10.0;
const COLOURS: [&str; 4] = ["#009e73", "#0072b2", "#e69f00", "#999999"];

pub fn svg(report: &Report) -> String {
    let ratios = || report.rows.iter().flat_map(|row| &row.cells).filter_map(|cell| cell.ratio);
    let lowest = ratios().fold(1.0, f64::min).log10().floor();
    let highest = ratios().fold(10.0, f64::max).log10().ceil();
    let x = |ratio: f64| LEFT + (ratio.log10() - lowest) / (highest - lowest) * (RIGHT - LEFT);
    let text = |x: f64, y: f64, anchor: &str, text: &str| {
        format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{text}</text>\n")
    };

    let (mut bars, mut y) = (String::new(), TOP);
    for row in &report.rows {
        let top = y;
        for (peer, ratio) in row.cells.iter().filter_map(|cell| Some((cell.peer, cell.ratio?))) {
            let colour =
                COLOURS[report.peers.iter().position(|p| *p == peer).unwrap_or(0) % COLOURS.len()];
            let (from, to) = (x(ratio.min(1.0)), x(ratio.max(1.0)));
            let (width, height) = (to - from, BAR - 2.0);
            bars += &format!(
                "<rect x='{from:.1}' y='{y}' width='{width:.1}' height='{height}' \
                 fill='{colour}'/>\n"
            );
            bars += &text(to + 5.0, y + 12.0, "start", &format!("{peer} {}×", rounded(ratio)));
            y += BAR;
        }
        if y > top {
            bars += &text(LEFT - 10.0, (top + y) / 2.0 + 3.0, "end", &row.label);
            y += GAP;
        }
    }

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {}' font-family='sans-serif' \
         font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n",
        y + 28.0
    );
    svg += &text(
        WIDTH / 2.0,
        24.0,
        "middle",
        "Each peer's cost as a multiple of vrpd's (logarithmic)",
    );
    for power in lowest as i32..=highest as i32 {
        let ratio = 10f64.powi(power);
        let stroke = if power == 0 { "#333" } else { "#ddd" };
        svg += &format!("<path d='M{:.1} {}V{y}' stroke='{stroke}'/>\n", x(ratio), TOP - 6.0);
        svg += &text(x(ratio), y + 16.0, "middle", &format!("{ratio}×"));
    }
    svg + &bars + "</svg>\n"
}
