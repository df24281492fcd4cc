//! The headline rows as panels of bars. Each panel has its own scale, which starts at zero.

use super::duration;
use crate::measure::{Outcome, Series};

const SHOWN: [&str; 6] = [
    "sqlite-get",
    "sqlite-read",
    "mariadb-read",
    "postgres-read",
    "sqlite-insert-large",
    "postgres-insert-large",
];
const PANEL: (usize, usize) = (400, 140);
const LONGEST_BAR: f64 = 240.0;

pub(super) fn draw(rows: &[Outcome]) -> String {
    let shown: Vec<_> =
        SHOWN.iter().filter_map(|name| rows.iter().find(|row| row.name == *name)).collect();
    let (width, height) = (2 * PANEL.0 + 16, shown.len().div_ceil(2) * PANEL.1 + 40);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" role="img" font-family="sans-serif" font-size="12" fill="#1f2328">
<title>Median times of Mooring, bare drivers, Diesel, SQLx and SeaORM</title>
<rect width="{width}" height="{height}" rx="6" fill="#fff"/>
<text x="16" y="{}" fill="#59636e">Median time; shorter is faster. Each panel has its own scale.</text>
"##,
        height - 12
    );
    for (nth, row) in shown.into_iter().enumerate() {
        let (x, y) = (16 + nth % 2 * PANEL.0, 26 + nth / 2 * PANEL.1);
        svg += &format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(row));
    }
    svg + "</svg>\n"
}

fn panel(row: &Outcome) -> String {
    let slowest = row.series.iter().map(Series::median).fold(0.0, f64::max);
    let mut svg = format!("<text font-size=\"13\" font-weight=\"bold\">{}</text>\n", row.title);
    // A sixth series is no library.
    for (nth, series) in row.series.iter().take(5).enumerate() {
        let (top, length) = (10 + 20 * nth, LONGEST_BAR * series.median() / slowest);
        let (color, line) = (if nth == 0 { "#0969da" } else { "#afb8c1" }, top + 12);
        svg += &format!(
            r#"<text y="{line}">{}</text><rect x="64" y="{top}" width="{length:.1}" height="15" fill="{color}"/><text x="{:.1}" y="{line}">{}</text>
"#,
            series.name,
            70.0 + length,
            duration(series.median())
        );
    }
    svg
}
