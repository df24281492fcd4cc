//! A struct's fields as attributes, embedded values and associations.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{
    Data, DeriveInput, Error, Fields, GenericArgument, Ident, PathArguments, Result, Type,
    Visibility,
};

use crate::settings::{Place, Settings};

pub(crate) enum Role {
    Attribute,
    Base,
    Embedded,
    /// With its target, and whether it leads to many.
    Association(Box<Type>, bool),
    Skipped,
}

pub(crate) struct Member {
    pub(crate) ident: Ident,
    pub(crate) name: String,
    pub(crate) ty: Type,
    pub(crate) role: Role,
    visibility: Visibility,
    settings: Settings,
}

/// The `T` of `Wrapper<T>`.
fn inner<'a>(ty: &'a Type, wrapper: &str) -> Option<&'a Type> {
    match ty {
        Type::Group(group) => inner(&group.elem, wrapper),
        Type::Path(path) => {
            match &path.path.segments.last().filter(|last| last.ident == wrapper)?.arguments {
                PathArguments::AngleBracketed(list) => list.args.iter().find_map(|argument| {
                    if let GenericArgument::Type(ty) = argument { Some(ty) } else { None }
                }),
                _ => None,
            }
        }
        _ => None,
    }
}

pub(crate) fn read(input: &DeriveInput) -> Result<Vec<Member>> {
    let Data::Struct(syn::DataStruct { fields: Fields::Named(fields), .. }) = &input.data else {
        return Err(Error::new_spanned(
            &input.ident,
            "this derive needs a struct with named fields",
        ));
    };
    let member = |(field, ident): (&syn::Field, &Ident)| {
        let link = inner(&field.ty, "One")
            .map(|target| (target, false))
            .or(inner(&field.ty, "Many").map(|target| (target, true)));
        let settings = Settings::read(
            &field.attrs,
            if link.is_some() { Place::Association } else { Place::Attribute },
        )?;
        let role = match link {
            _ if settings.has("skip") => Role::Skipped,
            Some((target, many)) => Role::Association(Box::new(target.clone()), many),
            None if settings.has("base") => Role::Base,
            None if settings.has("embedded") => Role::Embedded,
            None => Role::Attribute,
        };
        Ok(Member {
            ident: ident.clone(),
            name: settings.rename.clone().unwrap_or(ident.unraw().to_string()),
            ty: field.ty.clone(),
            role,
            visibility: field.vis.clone(),
            settings,
        })
    };
    fields
        .named
        .iter()
        .filter_map(|field| Some((field, field.ident.as_ref()?)))
        .map(member)
        .collect()
}

/// How one attribute is stored.
struct Codec {
    ty: TokenStream,
    nullable: TokenStream,
    /// From `self` to a value.
    encode: TokenStream,
    /// A function from a value to the field.
    decode: TokenStream,
}

impl Member {
    /// Whether it is an attribute that its own type converts.
    pub(crate) fn is_plain(&self) -> bool {
        matches!(self.role, Role::Attribute)
            && !self.settings.has("json")
            && self.settings.ty.is_none()
    }

    fn codec(&self) -> Codec {
        let (ident, ty) = (&self.ident, &self.ty);
        if self.settings.has("json") {
            let optional = inner(ty, "Option").is_some();
            let (encode, decode) =
                (quote!(::mooring::__private::to_json), quote!(::mooring::__private::from_json));
            return Codec {
                ty: quote!(::mooring::Type::Json),
                nullable: quote!(#optional),
                encode: if optional {
                    quote!(self.#ident.as_ref().map_or(Ok(::mooring::Value::Null), #encode))
                } else {
                    quote!(#encode(&self.#ident))
                },
                decode: if optional {
                    quote!(|value: ::mooring::ValueRef<'_>| if value.is_null() { Ok(None) } else { #decode(value).map(Some) })
                } else {
                    decode
                },
            };
        }
        let convert = self
            .settings
            .ty
            .as_ref()
            .map(|with| quote_spanned!(with.span()=> <#with as ::mooring::Convert<#ty>>));
        let field = match &convert {
            Some(convert) => quote!(<#convert::Stored as ::mooring::Field>),
            None => quote_spanned!(ty.span()=> <#ty as ::mooring::Field>),
        };
        let (encode, decode) = match convert {
            Some(convert) => (
                quote!(#field::to_value(&#convert::to_stored(&self.#ident)?)),
                quote!(|value: ::mooring::ValueRef<'_>| #convert::from_stored(#field::from_value(value)?)),
            ),
            None => (quote!(#field::to_value(&self.#ident)), quote!(#field::from_value)),
        };
        Codec { ty: quote!(#field::TYPE), nullable: quote!(#field::NULLABLE), encode, decode }
    }

    fn fields(&self) -> TokenStream {
        let ty = &self.ty;
        quote_spanned!(ty.span()=> <#ty as ::mooring::__private::Fields>)
    }

    /// The expression that reads it from `row`, unless it is not read from there.
    pub(crate) fn read(&self) -> Option<TokenStream> {
        match self.role {
            Role::Attribute if self.is_plain() => {
                let ty = &self.ty;
                Some(quote!(row.field::<#ty>()?))
            }
            Role::Attribute => Some(self.codec().decode).map(|decode| quote!(row.with(#decode)?)),
            Role::Base | Role::Embedded => {
                Some(self.fields()).map(|fields| quote!(#fields::read_fields(row)?))
            }
            Role::Association(..) | Role::Skipped => None,
        }
    }

    fn describe(&self) -> TokenStream {
        let (name, ty, settings, fields) =
            (&self.name, &self.ty, self.settings.tokens(), self.fields());
        match &self.role {
            Role::Attribute => {
                let Codec { ty, nullable, .. } = self.codec();
                quote!(class.attribute(#name, #ty, #nullable, #settings);)
            }
            Role::Base => quote!(class.base(<#ty as ::mooring::Persistent>::static_shape());),
            Role::Embedded => {
                let (prefix, optional) = (
                    self.settings.prefix.clone().unwrap_or(format!("{name}_")),
                    inner(ty, "Option").is_some(),
                );
                quote!(class.embedded(#name, #prefix, #optional, #fields::describe);)
            }
            Role::Association(target, many) => {
                let target = quote_spanned!(target.span()=> <#target as ::mooring::Persistent>);
                quote!(class.association(#name, #target::static_shape(), #target::CLASS, #many, #settings);)
            }
            Role::Skipped => quote!(),
        }
    }

    /// Its constant for criteria.
    fn constant(&self) -> Option<TokenStream> {
        let (name, ty, visibility) = (&self.name, &self.ty, &self.visibility);
        let kind = match &self.role {
            Role::Attribute => match &self.settings.ty {
                Some(with) => quote!(Attribute<Self, <#with as ::mooring::Convert<#ty>>::Stored>),
                None => quote!(Attribute<Self, #ty>),
            },
            Role::Embedded => {
                Some(inner(ty, "Option").unwrap_or(ty)).map(|value| quote!(Step<Self, #value>))?
            }
            Role::Association(target, _) => quote!(Step<Self, #target>),
            Role::Base | Role::Skipped => return None,
        };
        let constant = format_ident!("{}", self.ident.unraw().to_string().to_uppercase());
        let doc = format!("`{name}`, for criteria.");
        Some(
            quote!(#[doc = #doc] #visibility const #constant: ::mooring::#kind = <::mooring::#kind>::named(#name);),
        )
    }
}

/// The constants, and the implementation of `Fields`. `head` opens `describe`, and `more` adds items.
pub(crate) fn implement(
    name: &Ident,
    members: &[Member],
    head: &TokenStream,
    more: &TokenStream,
) -> TokenStream {
    let (mut plain, mut nested) = (0usize, Vec::new());
    let (mut gets, mut sets, mut groups) = (Vec::new(), Vec::new(), Vec::new());
    for member in members {
        let (ident, start) = (&member.ident, quote!((#plain #(+ #nested::WIDTH)*)));
        match member.role {
            Role::Attribute => {
                let Codec { encode, decode, .. } = member.codec();
                let pattern =
                    if nested.is_empty() { quote!(#plain) } else { quote!(_ if at == #start) };
                gets.push(quote!(#pattern => #encode,));
                sets.push(quote!(#pattern => self.#ident = (#decode)(value)?,));
                plain += 1;
            }
            Role::Base | Role::Embedded => {
                let fields = member.fields();
                groups.push((ident, start, fields.clone()));
                nested.push(fields);
            }
            Role::Association(..) | Role::Skipped => {}
        }
    }
    for (ident, start, fields) in groups {
        let pattern = quote!(_ if (#start..#start + #fields::WIDTH).contains(&at));
        gets.push(quote!(#pattern => #fields::get(&self.#ident, at - #start),));
        sets.push(quote!(#pattern => #fields::set(&mut self.#ident, at - #start, value)?,));
    }
    let (constants, describes) =
        (members.iter().filter_map(Member::constant), members.iter().map(Member::describe));
    let idents = members.iter().map(|member| &member.ident);
    let reads = members
        .iter()
        .map(|member| member.read().unwrap_or(quote!(::core::default::Default::default())));
    quote! {
        #[allow(dead_code)]
        impl #name {
            #(#constants)*
        }

        impl ::mooring::Is<#name> for #name {}

        #[automatically_derived]
        #[allow(unused_parens, clippy::all)]
        impl ::mooring::__private::Fields for #name {
            const WIDTH: usize = #plain #(+ #nested::WIDTH)*;

            fn describe(class: &mut ::mooring::__private::Describe) {
                #head
                #(#describes)*
            }

            #[inline]
            fn read_fields(row: &mut ::mooring::__private::Reader<'_>) -> ::mooring::Result<Self> {
                Ok(Self { #(#idents: #reads,)* })
            }

            fn get(&self, at: usize) -> ::mooring::Result<::mooring::Value> {
                match at {
                    #(#gets)*
                    _ => Ok(::mooring::Value::Null),
                }
            }

            fn set(&mut self, at: usize, value: ::mooring::ValueRef<'_>) -> ::mooring::Result<()> {
                match at {
                    #(#sets)*
                    _ => {}
                }
                Ok(())
            }

            #more
        }
    }
}
