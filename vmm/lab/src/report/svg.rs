//! The frame of a plot: title, legend, axes and grid, as SVG that any editor opens.

use super::scale::Scale;

pub const WIDTH: f64 = 640.0;
const AREA_HEIGHT: f64 = 250.0;
pub const LEFT: f64 = 68.0;
pub const RIGHT: f64 = WIDTH - 24.0;
const INK: &str = "#222";
/// The mean width of a character in the legend's type.
pub const CHARACTER: f64 = 6.8;

/// Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
const COLOURS: [&str; 8] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b5b5b5",
];

pub fn colour(index: usize) -> &'static str {
    COLOURS[index % COLOURS.len()]
}

/// Makes any text safe in HTML and XML, as content or in an attribute.
pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        match character {
            '&' | '<' | '>' | '"' | '\'' => escaped += &format!("&#{};", u32::from(character)),
            _ if character.is_control() => escaped.push(' '),
            _ => escaped.push(character),
        }
    }
    escaped
}

pub fn shorten(text: &str, length: usize) -> String {
    match text.char_indices().nth(length) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// A shape that differs from series to series, for print without colour.
pub fn marker(index: usize, x: f64, y: f64, fill: &str) -> String {
    let shapes = [
        "m-3.6 0a3.6 3.6 0 1 0 7.2 0a3.6 3.6 0 1 0-7.2 0",
        "m-3.3-3.3h6.6v6.6h-6.6",
        "m0-4.6l4.3 7.6h-8.6",
        "m0-4.6l4.6 4.6-4.6 4.6-4.6-4.6",
        "m0 4.6l4.3-7.6h-8.6",
    ];
    format!(
        r#"<path d="M{x:.1} {y:.1}{}z" fill="{fill}"/>"#,
        shapes[index % shapes.len()]
    )
}

pub struct Key<'a> {
    pub name: &'a str,
    pub colour: &'a str,
    /// The marker's index; without one the key is a square of colour.
    pub marker: Option<usize>,
}

pub struct Frame {
    title: String,
    body: String,
    pub top: f64,
    pub bottom: f64,
    x: Scale,
    y: Scale,
}

impl Frame {
    pub fn new(title: &str, legend: &[Key], x: Scale, y: Scale) -> Self {
        let mut frame = Self {
            title: escape(title),
            body: String::new(),
            top: 0.0,
            bottom: 0.0,
            x,
            y,
        };
        frame.text(
            12.0,
            22.0,
            r#"font-size="15" font-weight="bold""#,
            &shorten(title, 78),
        );
        let (mut left, mut line) = (LEFT, if legend.is_empty() { 26.0 } else { 45.0 });
        for key in legend {
            let name = shorten(key.name, 72);
            let width = 32.0 + CHARACTER * name.chars().count() as f64;
            if left > LEFT && left + width > WIDTH {
                (left, line) = (LEFT, line + 18.0);
            }
            frame.add(&match key.marker {
                Some(index) => marker(index, left + 6.0, line - 4.0, key.colour),
                None => format!(
                    r#"<path d="M{left:.0} {}h12v12h-12z" fill="{}"/>"#,
                    line - 10.0,
                    key.colour
                ),
            });
            frame.text(left + 17.0, line, "", &name);
            left += width;
        }
        (frame.top, frame.bottom) = (line + 16.0, line + 16.0 + AREA_HEIGHT);
        for (value, label) in frame.y.ticks.clone() {
            let y = frame.y(value);
            frame.add(&format!(
                r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#e4e4e4"/>"##
            ));
            frame.text(LEFT - 7.0, y + 4.0, r#"text-anchor="end""#, &label);
        }
        frame
    }

    pub fn x(&self, value: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * self.x.share(value)
    }

    pub fn y(&self, value: f64) -> f64 {
        self.bottom - AREA_HEIGHT * self.y.share(value)
    }

    pub fn add(&mut self, element: &str) {
        self.body += element;
        self.body.push('\n');
    }

    pub fn text(&mut self, x: f64, y: f64, attributes: &str, text: &str) {
        self.add(&format!(
            r#"<text x="{x:.0}" y="{y:.0}" {attributes}>{}</text>"#,
            escape(text)
        ));
    }

    pub fn finish(mut self, x_label: &str, y_label: &str) -> String {
        let (top, bottom, ticks) = (self.top, self.bottom, self.x.ticks.clone());
        let longest = ticks
            .iter()
            .map(|(_, label)| label.chars().count())
            .max()
            .unwrap_or(0);
        let gap = ticks
            .windows(2)
            .map(|pair| self.x(pair[1].0) - self.x(pair[0].0))
            .fold(WIDTH, f64::min);
        let slanted = longest as f64 * CHARACTER > gap;
        self.add(&format!(
            r#"<path d="M{LEFT} {top}V{bottom}H{RIGHT}" fill="none" stroke="{INK}"/>"#
        ));
        for (value, label) in ticks {
            let (x, y) = (self.x(value), bottom + 18.0);
            self.add(&format!(r#"<path d="M{x:.1} {bottom}v4" stroke="{INK}"/>"#));
            if slanted {
                self.text(
                    x,
                    y,
                    &format!(r#"text-anchor="end" transform="rotate(-30 {x:.0} {y})""#),
                    &shorten(&label, 22),
                );
            } else {
                self.text(x, y, r#"text-anchor="middle""#, &label);
            }
        }
        let slant = if slanted {
            longest.min(22) as f64 * CHARACTER / 2.0
        } else {
            0.0
        };
        let height = (bottom + slant + if x_label.is_empty() { 30.0 } else { 52.0 }).round();
        let centred = r#"text-anchor="middle" font-size="13""#;
        self.text((LEFT + RIGHT) / 2.0, height - 12.0, centred, x_label);
        self.text(
            -(top + bottom) / 2.0,
            20.0,
            &format!(r#"{centred} transform="rotate(-90)""#),
            &shorten(y_label, 48),
        );
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" width=\"{WIDTH}\" height=\"{height}\" \
             role=\"img\" font-family=\"Helvetica, Arial, sans-serif\" font-size=\"12\" fill=\"{INK}\">\n<title>{}</title>\n\
             <rect width=\"{WIDTH}\" height=\"{height}\" fill=\"#fff\"/>\n{}</svg>\n",
            self.title, self.body
        )
    }
}
