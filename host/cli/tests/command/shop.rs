//! A small shop in a SQLite file, made and read back without Mooring.

use rusqlite::Connection;

use crate::project::Project;

pub(crate) const CONFIG: &str = r#"version = 1
default = "main"
maps = "maps.toml"

[mechanism.main]
plugin = "sqlite"
path = "shop.db"

[mechanism.files]
plugin = "flatfile"
path = "files"
"#;

pub(crate) const MAPS: &str = r#"version = 1

[class.Maker]
key = ["id"]
[class.Maker.attributes]
id = { type = "int64" }
name = { type = "text" }
[class.Maker.associations]
parts = { many = "Part", by = ["maker_id"] }

[class.Part]
key = ["id"]
[class.Part.attributes]
id = { type = "int64" }
maker_id = { type = "int64", null = true }
name = { type = "text" }
price = { type = "decimal(10,2)" }
order = { type = "int32" }
made = { type = "datetime", null = true }
tag = { type = "bytes", null = true }
[class.Part.associations]
maker = { one = "Maker", by = ["maker_id"] }

[class.Note]
key = ["id"]
soft_delete = "gone"
[class.Note.attributes]
id = { type = "int64" }
gone = { type = "bool" }

[class.Craft]
key = ["id"]
inheritance = "single"
discriminator = "kind"
[class.Craft.attributes]
id = { type = "int64" }

[class.Yacht]
extends = "Craft"
discriminator_value = "y"
[class.Yacht.attributes]
masts = { type = "int32" }
"#;

const ROWS: &str = r#"
create table maker (id integer primary key, name text not null);
insert into maker values (1, 'Ørje'), (2, 'Hale');
create table part (id integer primary key, maker_id integer references maker, name text not null,
    price decimal(10,2) not null, "order" int not null, made datetime, tag blob);
insert into part values
    (1, 1, 'cleat', 0.99, 5, '2021-01-01 00:00:00', x'00ff'),
    (2, 1, '=1+1', 1.99, 5, '2021-06-01 10:00:00.25', null),
    (3, 2, '00420', 10, 7, null, null),
    (9007199254740993, null, 'it''s 5%', 2.5, 1, null, null);
create table note (id integer primary key, gone boolean not null);
insert into note values (1, 0), (2, 0), (3, 1);
create table craft (id integer primary key, kind text not null, masts int);
insert into craft values (1, 'Craft', null), (2, 'y', 3);
"#;

/// `files` holds the same makers and parts as `main`, out of key order.
pub(crate) fn shop() -> Project {
    let project = Project::new();
    project.write("mooring.toml", CONFIG).write("maps.toml", MAPS);
    project.write("files/maker.csv", "id,name\n2,Hale\n1,Ørje\n").write(
        "files/part.csv",
        "id,maker_id,name,price,order,made,tag\n9007199254740993,,it's 5%,2.50,1,,\n\
         2,1,=1+1,1.99,5,2021-06-01T10:00:00.25,\n3,2,00420,10.00,7,,\n\
         1,1,cleat,0.99,5,2021-01-01T00:00:00,AP8=\n",
    );
    database(&project).execute_batch(ROWS).unwrap();
    project
}

pub(crate) fn database(project: &Project) -> Connection {
    Connection::open(project.path("shop.db")).unwrap()
}

/// The one text that a query gives.
pub(crate) fn stored(project: &Project, query: &str) -> String {
    database(project).query_row(query, [], |row| row.get(0)).unwrap()
}
