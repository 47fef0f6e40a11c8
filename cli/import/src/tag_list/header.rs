//! Finds a tag list's header row, below any title, and with it the delimiter and the columns.

use super::rows::Rows;

const MAX_LINES_ABOVE: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Column {
    Name,
    Address,
    Width,
    DataType,
    Table,
    WordOrder,
    As,
    CacheTtlMs,
}

pub(crate) struct Header<'a> {
    pub(super) line: usize,
    pub(super) titles: Vec<String>,
    pub(super) columns: Vec<Option<Column>>,
    delimiter: char,
    below: &'a str,
}

impl<'a> Header<'a> {
    pub(crate) fn find(text: &'a str) -> Option<Self> {
        let mut offset = 0;
        text.split_inclusive('\n').take(MAX_LINES_ABOVE + 1).enumerate().find_map(|(index, line)| {
            offset += line.len();
            [',', ';', '\t', '|'].into_iter().find_map(|delimiter| {
                let titles = Rows::new(line, delimiter, 1).next()?.1.ok()?;
                let columns = titles.iter().map(|title| column_of(title)).collect();
                let header = Self { line: index + 1, titles, columns, delimiter, below: &text[offset..] };
                (header.has(Column::Address) && (header.has(Column::Width) || header.has(Column::DataType)))
                    .then_some(header)
            })
        })
    }

    pub(super) fn rows(&self) -> Rows<'a> {
        Rows::new(self.below, self.delimiter, self.line + 1)
    }

    pub(super) fn has(&self, column: Column) -> bool {
        self.columns.contains(&Some(column))
    }

    /// The cell of `row` in `column`, unless it is empty.
    pub(super) fn cell<'r>(&self, row: &'r [String], column: Column) -> Option<&'r str> {
        let index = self.columns.iter().position(|each| *each == Some(column))?;
        row.get(index).map(String::as_str).filter(|cell| !cell.is_empty())
    }

    /// Whether a cell runs over lines that are rows themselves, as it does between two stray quotes.
    pub(super) fn swallows_a_row(&self, cell: &str) -> bool {
        cell.lines().skip(1).any(|line| {
            let row = Vec::from_iter(
                line.splitn(self.titles.len(), self.delimiter).map(|cell| cell.trim().to_owned()),
            );
            row.len() > 1
                && self
                    .cell(&row, Column::Address)
                    .is_some_and(|cell| cell.ends_with(|last: char| last.is_ascii_digit()))
        })
    }

    pub(super) fn is_kepware(&self) -> bool {
        self.has(Column::DataType)
            && !self.has(Column::Width)
            && self.titles.iter().any(|title| key(title) == "tagname")
    }
}

/// Letter case, spaces and punctuation make no difference.
pub(super) fn key(text: &str) -> String {
    text.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// "Address (hex)" and "Address (1-based)" say something that must not be lost, so they are no match.
fn column_of(title: &str) -> Option<Column> {
    // What a line of JSON or YAML would be cut into.
    if title.contains([':', '=', '{']) {
        return None;
    }
    Some(match key(title).as_str() {
        "name" | "tagname" | "tag" => Column::Name,
        "address" => Column::Address,
        "width" | "widthbits" => Column::Width,
        "datatype" | "type" => Column::DataType,
        "table" => Column::Table,
        "wordorder" => Column::WordOrder,
        "as" => Column::As,
        "cachettlms" => Column::CacheTtlMs,
        _ => return None,
    })
}
