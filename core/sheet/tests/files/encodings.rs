use encoding_rs::Encoding;
use mooring_core::ErrorKind;
use mooring_sheet::decode_text;

use crate::{read, read_with, refusal, setting};

fn saved(text: &str, label: &str) -> Vec<u8> {
    let (bytes, _, lossy) = Encoding::for_label(label.as_bytes()).unwrap().encode(text);
    assert!(!lossy, "{text}");
    bytes.into_owned()
}

#[test]
fn utf16_is_read_with_or_without_its_mark() {
    // The code units of `Ċ` and `ഊ` hold the bytes of line ends.
    let text = "a\tb\r\n1\tĊഊ🍎\r\n";
    for mark in ["", "\u{feff}"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let file: Vec<_> = format!("{mark}{text}").encode_utf16().flat_map(order).collect();
            assert_eq!(read(&file, "a:int16 b:text"), "1|Ċഊ🍎");
            assert_eq!(decode_text(&file).unwrap(), text);
        }
    }
}

#[test]
fn a_code_page_is_told_from_a_few_words() {
    for (label, text) in [
        ("windows-1252", "Café"),
        ("windows-1252", "Zoë Müller"),
        ("windows-1252", "São Paulo"),
        ("windows-1252", "José Muñoz"),
        ("windows-1252", "Bjørn Ångström"),
        ("windows-1252", "Crème brûlée – “£5” or 6 €"),
        ("windows-1250", "Łódź Wałęsa"),
        ("windows-1250", "Dvořák Štěpán"),
        ("windows-1254", "Şişli Yıldız Çağlar"),
        ("windows-1251", "Москва Иван Петров"),
        ("windows-1253", "Αθήνα Γιώργος Παπαδόπουλος"),
        ("shift_jis", "東京都の山田さん"),
        ("gbk", "北京市 上海市 中华人民共和国"),
        ("euc-kr", "서울특별시 김민준 대한민국"),
    ] {
        assert_eq!(read(saved(&format!("a,b\n1,{text}\n"), label), "b:text"), text);
        assert_eq!(decode_text(&saved(text, label)).unwrap(), text);
    }
}

#[test]
fn a_code_page_that_cannot_be_told_asks_for_its_setting() {
    for (label, text) in [
        ("windows-1250", "Soňa"),
        ("windows-1250", "Kovač"),
        ("windows-1251", "Да"),
        ("windows-1251", "Київ"),
        ("gbk", "北京"),
        ("gbk", "保赐斥降保赐斥降"),
        ("euc-kr", "서울"),
    ] {
        let file = saved(&format!("a,b\n1,{text}\n"), label);
        let error = refusal(&file, "b:text");
        assert!(
            error.kind() == ErrorKind::Config && error.message().contains("--encoding"),
            "{error}"
        );
        assert_eq!(read_with(&file, "b:text", &setting("encoding", label)).unwrap(), text);
    }
}

#[test]
fn the_first_letter_beyond_ascii_may_come_late() {
    let file = saved(&format!("a,b\n{}2,Köln\n", "1,x\n".repeat(50_000)), "windows-1252");
    assert!(read(file, "b:text").ends_with("x / Köln"));
}

#[test]
fn mixed_or_damaged_text_is_refused() {
    for file in [
        &b"a,b\n1,\xc3\xa9\n2,Zo\xeb\n"[..],
        b"a,b\n1,Zo\xeb\n2,\xc3\xa9\n",
        b"a,b\n1,Zo\xeb \xc3\xa9\n",
    ] {
        assert!(refusal(file, "b:text").message().contains("mixes encodings"));
    }
    let error = refusal(b"\xef\xbb\xbfa,b\n1,Zo\xeb\n", "b:text");
    assert_eq!(error.to_string(), "f:2: \"1,Zo\u{fffd}\" is not valid UTF-8");
}

#[test]
fn a_config_that_cannot_be_decoded_is_not_quoted() {
    let message = decode_text(b"a = 1\npassword = 'So\xf2a'").unwrap_err().to_string();
    assert!(message.contains("line 2") && !message.contains("So"), "{message}");
}
