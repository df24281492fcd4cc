//! Cursors: pages forward and backward, with a position that a web client can hand back.

mod token;

use self::token::Token;
use crate::criteria::Criteria;
use crate::error::{Result, error};
use crate::graph::objects;
use crate::object::Storable;
use crate::object::record::Record;
use crate::persistence::Persistence;
use crate::plan::Subject;
use crate::query::keyset::{self, Fetched, Position};
use crate::query::proxy::Proxy;
use crate::runtime::context::Context;

/// Reads one page as items of type `I`.
type Fetch<T, I> = for<'m> fn(
    &mut Context<'m>,
    Subject<'m>,
    &Criteria<T>,
    Option<&Position>,
    bool,
    u64,
) -> Result<Fetched<I>>;

/// Pages over the objects of a criteria, or their proxies or records.
///
/// It holds no connection and no state: a [`Page`] has the tokens of its neighbours. A token names a
/// row's values, so a page costs the same however far in it is, and stays put when rows come and go.
///
/// ```
/// # use mooring::prelude::*;
/// # #[derive(Persistent)]
/// # struct Post { #[mooring(key)] id: i64 }
/// # let config = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/memory.rs"));
/// # let broker = Broker::new(config)?;
/// # broker.register::<Post>()?.create_schema()?;
/// # broker.insert_all(&mut [1, 2, 3].map(|id| Post { id }))?;
/// let cursor = Post::find().order_by(Post::ID.desc()).cursor().page_size(2);
/// let first = cursor.first(&broker)?;
/// let second = cursor.page(&broker, first.next_token())?;
/// assert_eq!((first.items().len(), second.items()[0].id, second.next_token()), (2, 1, None));
/// # Ok::<(), mooring::Error>(())
/// ```
#[must_use = "a cursor reads nothing until a page is asked for"]
pub struct Cursor<T, I = T> {
    criteria: Criteria<T>,
    size: Option<u64>,
    fetch: Fetch<T, I>,
}

/// One page of a [`Cursor`].
#[derive(Clone, Debug)]
pub struct Page<I> {
    items: Vec<I>,
    next: Option<String>,
    previous: Option<String>,
}

impl<I> Page<I> {
    /// Its items, in the criteria's order.
    pub fn items(&self) -> &[I] {
        &self.items
    }

    /// Its items, owned.
    pub fn into_items(self) -> Vec<I> {
        self.items
    }

    /// The token of the page after it, unless it is the last. It is safe in a URL. It holds the
    /// values that the rows are ordered by, and is checked for damage but not signed.
    pub fn next_token(&self) -> Option<&str> {
        self.next.as_deref()
    }

    /// The token of the page before it, unless it is the first.
    pub fn previous_token(&self) -> Option<&str> {
        self.previous.as_deref()
    }
}

fn whole<'m, T, I: Storable>(
    context: &mut Context<'m>,
    subject: Subject<'m>,
    criteria: &Criteria<T>,
    from: Option<&Position>,
    backward: bool,
    size: u64,
) -> Result<Fetched<I>> {
    let subject = if I::SHAPE.is_some() { subject } else { context.plans.records(subject.class) };
    let mut page = keyset::page(
        context,
        subject.class,
        subject.objects()?,
        &criteria.query,
        from,
        backward,
        size,
    )?;
    objects::complete(context, subject.class, &mut page.rows, &criteria.query.with)?;
    Ok(page)
}

impl<T: Storable> Criteria<T> {
    /// A cursor over the objects, with the config's `page_size`.
    pub fn cursor(self) -> Cursor<T> {
        Cursor { criteria: self, size: None, fetch: whole }
    }
}

impl<T: Storable, I> Cursor<T, I> {
    /// Sets the number of items on a page, at least one.
    pub fn page_size(self, items: u64) -> Self {
        Self { size: Some(items.max(1)), ..self }
    }

    /// The same cursor over records.
    pub fn records(self) -> Cursor<T, Record> {
        Cursor { criteria: self.criteria, size: self.size, fetch: whole }
    }

    /// The same cursor over proxies.
    pub fn proxies(self) -> Cursor<T, Proxy<T>> {
        let fetch: Fetch<T, Proxy<T>> = |context, subject, criteria, from, backward, size| {
            let Fetched { rows, first, last, more } = keyset::page(
                context,
                subject.class,
                subject.proxies()?,
                &criteria.query,
                from,
                backward,
                size,
            )?;
            Ok(Fetched { rows: rows.into_iter().map(Proxy::new).collect(), first, last, more })
        };
        Cursor { criteria: self.criteria, size: self.size, fetch }
    }

    /// The first page.
    ///
    /// # Errors
    /// As for [`Criteria::all`], and `InvalidQuery` if the criteria has a limit or an offset.
    pub fn first(&self, store: &impl Persistence) -> Result<Page<I>> {
        self.read(store, None, false)
    }

    /// The last page.
    ///
    /// # Errors
    /// As for [`first`](Self::first).
    pub fn last(&self, store: &impl Persistence) -> Result<Page<I>> {
        self.read(store, None, true)
    }

    /// The page that a token names, or without one the first.
    ///
    /// # Errors
    /// As for [`first`](Self::first), and `InvalidQuery` for a token that is damaged or belongs to
    /// another criteria.
    pub fn page(&self, store: &impl Persistence, token: Option<&str>) -> Result<Page<I>> {
        self.read(store, token, false)
    }

    fn read(
        &self,
        store: &impl Persistence,
        token: Option<&str>,
        from_end: bool,
    ) -> Result<Page<I>> {
        let query = &self.criteria.query;
        self.criteria.run(store, |context, subject| {
            if query.limit.is_some() || query.offset > 0 {
                return Err(error!(
                    InvalidQuery,
                    "a cursor does its own paging, so its criteria can have no limit or offset"
                ));
            }
            let types: Vec<_> = keyset::sorts(context.model(), subject.class, query)?
                .iter()
                .map(|sort| sort.ty)
                .collect();
            let fingerprint = token::fingerprint(subject.class.name(), query);
            let Token { backward, position } = match token {
                Some(text) => Token::parse(text, fingerprint, &types)?,
                None => Token { backward: from_end, position: None },
            };
            let size = self.size.unwrap_or(context.settings.config.page_size);
            let Fetched { rows: mut items, first, last, more } =
                (self.fetch)(context, subject, &self.criteria, position.as_ref(), backward, size)?;
            // If the page is empty, the way back leads to the end that it fell off.
            let back = position
                .is_some()
                .then(|| Token { backward: !backward, position: first }.text(fingerprint));
            let onward = more.then(|| Token { backward, position: last }.text(fingerprint));
            if backward {
                items.reverse();
            }
            let (next, previous) = if backward { (back, onward) } else { (onward, back) };
            Ok(Page { items, next, previous })
        })
    }
}
