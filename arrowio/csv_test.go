package arrowio

const (
	clean    = `1[0.5 -2] name="a b" price=1.5f; 2[3 0.004] name="c" price=1200f`
	bare     = `0[0.5 -2]; 1[3 0.004]`
	withIDs  = `7[0.5 -2]; 8[3 0.004]`
	skipped  = "lines above it are skipped"
	noHeader = "ids come from its first column"

	strayQuotes = "id\ts\tvector\n1\t\"big\t[1,2]\n2\tplain\t[3,4]\n3\t5\"\t[5,6]\n"
	escapes     = "id\ts\tvector\n1\t\\N\t[1]\n2\t a\\nb\\\\\t[2]\n"
)

var dim2 = Options{Dim: 2}

var csvCases = []textCase{
	{name: "json cells", text: "id,vector,name,price\n1,\"[0.5, -2]\",a b,1.5\n2,\"[3,4e-3]\",c,1200\n", rows: clean},
	{name: "numpy cells", text: "ID,Embedding,name,price\n1,\"[ 0.5\n -2. ]\",a b,1.5\n2,[3.e+00 4.e-03],c,1200", rows: clean},
	{name: "printed cells", text: "id,emb,name,price\n1,\"array([0.5, -2.], dtype=float32)\",a b,1.5\n2,\"[np.float32(3.0), np.float32(0.004)]\",c,1200", rows: clean},
	{name: "bare cells", text: "id,vector,name,price\n1,0.5;-2,a b,1.5\n2,\"3,0.004\",c,1200", rows: clean},
	{name: "spaced cells", text: "id, vector, name, price\n1, [0.5 -2], a b , 1.5\n2, \"[3, 0.004]\", \"c\", 1200", rows: clean},
	{name: "lists without quotes", text: "id,vector\n1,[0.5, -2]\n2,[3, 0.004]\n", err: "a cell that holds the delimiter needs quotes"},
	{name: "numbered columns", text: "name,v_10,price,id,v_9\na b,-2,1.5,1,0.5\nc,0.004,1200,2,3\n", rows: clean},
	{name: "plain columns", text: "id\tx\ty\tname\tprice\n1\t0.5\t-2\ta b\t1.5\n2\t3\t0.004\tc\t1200\n", opts: dim2, rows: clean, notes: []string{`"x..y"`}},
	{name: "named columns", text: "n|x|y|price|name\n1|0.5|-2|1.5|a b\n2|3|0.004|1200|c\n", opts: Options{IDColumn: "N", VectorColumn: "x..y"}, rows: clean},
	{name: "decimal commas", text: "id;v0;v1;name;price\n1;0,5;-2;a b;1,5\n2;3;4E-03;c;1200\n", rows: clean},
	{name: "thousands points", text: "id;v0;v1;name;price\n1;0,5;-2;a b;1,5\n2;3;4E-03;c;1.200\n", opts: Options{Thousands: "."}, rows: clean},
	{name: "points among decimal commas", text: "id;v0;v1;ip;n\n1;0,5;2;192.168.100.200;1.200\n", rows: `1[0.5 2] ip="192.168.100.200" n="1.200"`, notes: []string{`"ip"`, "--thousands"}},
	{name: "an address, as told", text: "id;vector;ip\n1;[1];192.168.100.200\n", opts: Options{Decimal: ","}, rows: `1[1] ip="192.168.100.200"`, notes: []string{`"ip"`}},
	{name: "a point in a vector of commas", text: "v0;v1\n0,5;1,25\n1.200;3\n", rows: "0[0.5 1.25]", bad: []string{"--decimal"}},
	{name: "two numbers in a cell", text: "id,vector,rooms\n1,[1],\"101,102\"\n", rows: `1[1] rooms="101,102"`, notes: []string{"--thousands"}},
	{name: "commas beside points", text: "v0\tv1\trooms\n0.5\t1\t1,2\n", rows: `0[0.5 1] rooms="1,2"`, notes: []string{"--decimal"}},
	{name: "an id called total", text: "id,vector\n2010,[1]\ntotal,[2]\nb,[3]\n", rows: "2010[1]; total[2]; b[3]"},
	{name: "a rewritten delete", text: "id,vector,__deleted\n1,[1],false\n2,,true\n", rows: "1[1] __deleted=false; 2[] deleted"},
	{name: "padded cells", text: "id , vector,s,t\n 1 , [1] , a ,\" b \"\n2,[2],5\" nail,\n", rows: `1[1] s="a" t=" b "; 2[2] s="5\" nail"`},
	{name: "decimal commas in cells", text: "sep=;\nid;vector;name;price\n1;\"[0,5;-2]\";a b;1,5\n2;[3, 0.004];c;1\u00a0200\n", opts: Options{Thousands: "space"}, rows: clean},
	{name: "commas and spaces in a cell", text: "id;vector\n1;[1 2]\n2;[0,5 -2]\n", rows: "1[1 2]", bad: []string{`"5 -2", not a number`}},
	{name: "decimal commas without header", text: "0,5;-2\n3;0,004\n", rows: bare},
	{name: "thousands", text: "id,vector,name,price\n1,[0.5 -2],a b,1.5\n2,[3 0.004],c,\"1,200\"\n", opts: Options{Thousands: ","}, rows: clean},
	{name: "pandas index", text: ",Unnamed: 0,id,vector,name,price\n0,5,1,[0.5 -2],a b,1.5\n1,9,2,[3 0.004],c,1200\n", rows: clean},
	{name: "pandas matrix", text: ",0,1\n5,0.5,-2\n9,3,0.004\n", rows: bare},
	{name: "pandas matrix with ids", text: "id,0,1\n7,0.5,-2\n8,3,0.004\n", rows: withIDs},
	{name: "pandas matrix without index", text: "0,1,2\n0.5,1,2\n", rows: "0[0.5 1 2]"},
	{name: "pandas index of names", text: ",0,1\na,0.5,-2\n", rows: "a[0.5 -2]", notes: []string{`ids come from column "Unnamed: 0"`}},
	{
		name: "title, gaps and a second header", rows: clean, notes: []string{skipped},
		text: "Report, final,,,\nRows:,2\n\nid,vector,name,price,\n1,[0.5 -2],a b,1.5,\n,,,,\n  \nid,vector,name,price,\n2,[3 0.004],c,1200,\n,,,,\n",
	},
	{name: "header alone", text: "id,vector\n"},
	{name: "empty", notes: []string{"empty"}},
	{name: "one column", text: "embedding\n\"[0.5, -2]\"\n[3 0.004]\n", rows: bare},
	{name: "savetxt", text: "5.0e-01 -2.0e+00\n3.0e+00  4.0e-03\n", rows: bare},
	{name: "savetxt with header", text: "# x,y\n0.5,−2\n3,0.004\n", rows: bare, notes: []string{`"x..y"`}},
	{name: "no count of words", text: "0.5;1\n3;1\n", rows: "0[0.5 1]; 1[3 1]"},
	{name: "quotes and padding", text: "id,vector,s\n1, \"[1,2]\" , \"a \"\" ,\" \n2,\"[3,4]\",5\" x\n", rows: `1[1 2] s="a \" ,"; 2[3 4] s="5\" x"`},
	{name: "a stray quote and an open one", text: "id,s,vector\n1,5\" x,\"[1\n2,a,[2]\n", err: "line 2: a quote is not closed"},
	{name: "one query", text: "1,2,3", rows: "0[1 2 3]"},
	{name: "word2vec", text: "2 2\nkey 0.5 -2\n, 3 0.004\n", rows: "key[0.5 -2]; ,[3 0.004]", notes: []string{skipped, noHeader}},
	{name: "ids without header", text: "7,0.5,-2\n8,3,0.004\n", opts: dim2, rows: withIDs, notes: []string{noHeader}},
	{name: "ids and cells without header", text: "7,\"[0.5, -2]\"\n8,\"[3, 0.004]\"\n", rows: withIDs, notes: []string{noHeader}},
	{name: "queries", text: "id,uuid,vector,note\n,a,[0.5 -2],\xc3\xa9\xff\n1,b,[3 0.004],x\n", opts: Options{VectorsOnly: true}, rows: bare},
	{name: "deletes", text: "id,vector,_deleted\n1,[1 2],\n2,,TRUE\n3,,1\n", rows: "1[1 2]; 2[] deleted; 3[] deleted"},
	{name: "deletes alone", text: "id,_deleted\n2,true\n", rows: "2[] deleted"},
	{
		name: "ids stay as written", text: "id,vector\n007,[1]\n123456789012345678901234,[2]\nNA,[3]\n1e5,[4]\n",
		rows: "007[1]; 123456789012345678901234[2]; NA[3]; 1e5[4]",
	},
	{
		name: "field types",
		text: "id,vector,ok,n,at,day,tags,country,phone,ip,big\n" +
			"1,[1],True,-3,2024-01-02 03:04:05.5+01:00,2024-01-02,\"['a', \"\"b's\"\"]\",NA,+441,192.168.100.200,18446744073709551615\n" +
			"2,[2],false,n/a,NaT,,[],FR,+442,192.168.100.201,1\n",
		rows: `1[1] at=2024-01-02T02:04:05.5Z big=18446744073709551615 country="NA" day="2024-01-02" ip="192.168.100.200" n=-3 ok=true phone="+441" tags=["a" "b's"]; ` +
			`2[2] big=1 country="FR" ip="192.168.100.201" ok=false phone="+442" tags=[]`,
		notes: []string{`"ip" is loaded as text`},
	},
	{name: "text column", text: "id,vector,version\n1,[1],1.10\n", opts: Options{TextColumns: []string{"version"}}, rows: `1[1] version="1.10"`},
	{
		name: "one word among numbers", text: "id,vector,n\n1,[1],5\n2,[2],6\n3,[3],about 7\n",
		rows: `1[1] n="5"; 2[2] n="6"; 3[3] n="about 7"`, notes: []string{`"about 7" on line 4`},
	},
	{name: "quotes in tabbed text", text: "id\tvector\tsaid\n1\t[1]\t\"Hi\" she said\n2\t[2]\t\"a\n\"\"b\"\"\"\n", rows: `2[2] said="a\n\"b\""`, bad: []string{"--quoting none"}},
	{name: "an open quote", text: "id,vector\n1,\"[1, 2\n2,\"[1, 2]\"\n", err: "line 2: a quote is not closed"},
	{name: "two stray quotes", text: strayQuotes, err: `line 2: a quote opens here`},
	{name: "stray quotes, as told", text: strayQuotes, opts: Options{Quoting: "none"}, rows: `1[1 2] s="\"big"; 2[3 4] s="plain"; 3[5 6] s="5\""`},
	{name: "true quotes, as told", text: strayQuotes, opts: Options{Quoting: "csv"}, rows: `1[5 6] s="big\t[1,2]\n2\tplain\t[3,4]\n3\t5"`},
	{name: "stray quotes among commas", text: "id,s,v0,v1\n1,\"big,1,2\n2,5\",3,4\n", err: "--quoting none"},
	{name: "stray quotes in words", text: "a 1 2\n\"b 3 4\nc\" 5 6\n", err: "line 2: a quote"},
	{name: "brackets as words", text: "a 1 2\n[ 3 4\n] 5 6\n", rows: "a[1 2]; [[3 4]; ][5 6]", notes: []string{noHeader}},
	{name: "words, as told", text: "a 1 2\n[ 3 4\n] 5 6\n", opts: Options{Quoting: "none"}, rows: "a[1 2]; [[3 4]; ][5 6]", notes: []string{noHeader}},
	{name: "a wrapped vector", text: "id,vector\n1,\"array([1, 2, 3,\n 4, 5, 6, 7, 8])\"\n", rows: "1[1 2 3 4 5 6 7 8]"},
	{name: "escapes", text: escapes, rows: `1[1] s="\\N"; 2[2] s="a\\nb\\\\"`, notes: []string{"--quoting backslash"}},
	{name: "escapes, as told", text: escapes + "3\t\"c\\\td\\\n\t[3]\n", opts: Options{Quoting: "backslash"}, rows: `1[1]; 2[2] s=" a\nb\\"; 3[3] s="\"c\td\n"`},
	{name: "unknown quoting", text: escapes, opts: Options{Quoting: "yes"}, err: "use csv, none or backslash"},
	{name: "safetensors", text: "\x12\x00\x00\x00\x00\x00\x00\x00{\"e\":{\"shape\":[]}}", err: "safetensors"},
	{name: "binary word2vec", text: "1 2\na " + string(pack([]float32{0.3, -1.7})) + "\n", err: "word2vec's binary format"},
	{name: "a name like encrypted Parquet's mark", text: "PARENT,id,vector\na,1,[1]\n", rows: `1[1] PARENT="a"`},
	{
		name: "bad rows",
		text: "id,vector,n\n,,kg\n1,\"[1\n 2]\",1\n2,[0.1 0.2 ... 0.9],1\n3,\"[1, x]\",1\n4,\"[1, 2\"]\n5,\"[1, 2]\"\n6,1,2,3\n1.23457E+15,[1 2],1\n9,[3 4],2\n",
		rows: "1[1 2] n=1; 9[3 4] n=2",
		bad: []string{
			"line 2: id is missing", `line 5: vector was shortened with "..."`, `line 6: vector element 1 is "x"`, "line 7: a quote is not closed",
			`line 8: the row that starts with "5" has 2 cells`, "has 4 cells", "line 10: id \"1.23457E+15\" has been rounded",
		},
	},
	{name: "totals", text: "id,v0,v1\na,1,2\ntotal,3,4\nTotal,4,6\n", rows: "a[1 2]; total[3 4]; Total[4 6]", notes: []string{"if it holds totals"}},
	{name: "moved index", text: "vector,\n[0.5 -2],0\n[3 0.004],1\n", rows: bare},
	{
		name: "amounts and local dates", text: "id,vector,cost,day\n1,[1],$5,01/02/2024\n", rows: `1[1] cost="$5" day="01/02/2024"`,
		notes: []string{`"$5" on line 2 is not a plain number`, `"01/02/2024" on line 2`},
	},
	{name: "gap in a run", text: "v0,v1\n1,\n2,3\n", rows: "1[2 3]", bad: []string{`line 2: vector column "v1" is missing`}},
	{name: "stray byte", text: "id,vector,s\n1,[1],é\n2,[2],caf\xe9\n", rows: `1[1] s="é"`, bad: []string{`line 3: field "s" is not UTF-8`}},
	{name: "repeated names", text: "id,vector,a,a,a\n1,[1],2,3,4\n", rows: "1[1] a=2 a_=3 a_5=4", notes: []string{`"a_"`, `"a_5"`}},
	{name: "two ids", text: "doc_id,chunk_id,vector\n1,2,[1]\n", err: `any of "doc_id", "chunk_id": choose with --id-column`},
	{name: "no id wanted", text: "id,vector\n9,[1]\n", opts: Options{IDColumn: "none"}, rows: "0[1] id_=9", notes: []string{`field "id_"`}},
	{name: "no id found", text: "sku,vector\nx,[1]\n", rows: `0[1] sku="x"`, notes: []string{`--id-column chooses one of "sku"`}},
	{name: "two vectors", text: "id,title_emb,body_emb\n1,[1 2],[3 4]\n", err: `any of "title_emb", "body_emb": choose with --vector-column`},
	{name: "no vector", text: "id,name,price\n1,a,2\n", opts: dim2, err: `among "id", "name", "price": name it with --vector-column`},
	{name: "run of the wrong length", text: "id,x,y,price\n1,2,3,4\n", opts: dim2, err: "longest run of numeric columns has 3"},
	{name: "unknown column", text: "id,vector\n1,[1]\n", opts: Options{IDColumn: "sku"}, err: `no column "sku"; the columns are "id", "vector"`},
	{name: "comma or thousands", text: "id;vector;n\n1;[1];1,234\n", err: `"1,234" on line 2 could have a decimal mark or a thousands separator`},
	{name: "comma, as told", text: "id;vector;n\n1;[1];1,234\n", opts: Options{Decimal: ","}, rows: "1[1] n=1.234f"},
	{name: "header or row", text: "0,1,2\n5,6,7\n", err: "line 1 could be a vector"},
	{name: "row, as told", text: "0,1,2\n5,6,7\n", opts: Options{Header: "no"}, rows: "0[0 1 2]; 1[5 6 7]"},
	{name: "header, as told", text: "0,1,2\n5,6,7\n", opts: Options{Header: "yes"}, rows: "0[5 6 7]"},
	{name: "labels or ids", text: "1,0.5,2\n1,3,4\n", opts: dim2, err: "its first column has repeats"},
}
