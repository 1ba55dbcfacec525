# ruff: noqa: RUF001
"""One lexicon, as each toolkit writes it."""

PLAIN = ["'em ax m", "a ax", "a ey", "cater k ey t er"]
WEIGHTED = {
    "mfa": "'em\tax m\na\t0.25\t0.1\t1.02\t0.9\tax\na\t0.75\t0.2\t1.0\t1.0\tey\ncater\tk ey t er",
    "silprob": "'em 1 0.2 1.1 0.9 ax m\na 0.25 0.1 1 1 ax\na 0.75 0 1 1 ey\n"
    "cater 1 0 1 1 k ey t er",
    "htk": "\\'em [] ax m sp\na [A] 0.25 ax sp\na [A] 0.75 ey sp\ncater [TO CATER] k ey t er sp",
    "spreadsheet": "word;pronunciation\n'em;1;ax m\na;0,25;ax\na;0,75;ey\n;;\ncater;1;k ey t er",
}
UNWEIGHTED = {
    "cmudict": ";;; CMU\n'em  ax m\na  ax\na(1)  ey # a letter\ncater  k ey t er",
    "hdman": '"\'em" ax m sp\n"\'em" ax m sil\na ax sp\na ey sp\ncater k ey t er sp\n!EXIT []',
    "julius": "'em [them] ax m\na {a} ax\na @-0.3 a [a] ey\ncater\t[cater]\tk ey t er",
    "festival": 'MNCL\n("\'em" nil (ax m))\n("a" dt (((ax) 0)))\n("a" n (((ey) 1)))\n'
    '("cater" (v n) (((k ey) 1) ((t er) 0)))',
    "festvox": '; ("no" nil (n ow))\n(define (addenda) "Words."\n'
    "(lex.add.entry '(\"'em\" nil (ax m)))\n"
    '(lex.add.entry \'("a" nil (ax)))(lex.add.entry \'("a" nil ((("ey") 1)) ((pos "n"))))\n'
    '(lex.add.entry\n  \'("cater" nil\n  (((k ey) 1) ; first\n ((t er) 0)))))',
    "slashes": "'em\t/ax m/\na\t/ax/, /ey/\ncater\t/k ey t er/\ncater\t/ k ey t er /",
    "brackets": "'em [ax m]\na [ax]\na [ey]\ncater [k ey t er]\ncater [k ey . t er]",
    "syllables": "'em ax m\na ax\na ˈ ey\ncater ˈ k ey . t er\ncater k ey - t er",
    "disambiguated": "'em ax m\na ax #1\na ey #12\ncater k ey t er",
    "wav2letter": "'em\tax m |\na\tax |\na\tey |\ncater\tk ey t er |",
    "only tabs": "'em\tax\tm\na\tax\na\tey\ncater\tk\tey\tt\ter",
    "quoted": '"\'em"\t"ax m"\n"a"\t"ax"\n"a"\t"ey"\n"cater"\t"k ey t er"',
    "csv": 'Word,Phones\n\'em,ax m\na,ax\n"a","ey"\ncater, k ey t er',
}
