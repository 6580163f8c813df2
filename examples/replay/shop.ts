import Database from 'libsql';

const PRODUCTS = 5000;
const REVIEWS_PER_PRODUCT = 40;

const SCHEMA = `
  CREATE TABLE products (id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL);
  CREATE TABLE reviews (id INTEGER PRIMARY KEY, product INTEGER NOT NULL, stars INTEGER NOT NULL);

  WITH RECURSIVE ids(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM ids LIMIT ${PRODUCTS})
  INSERT INTO products SELECT n, 'Product ' || n, 199 + n * 37 % 9800 FROM ids;

  WITH RECURSIVE ids(n) AS (
    SELECT 0 UNION ALL SELECT n + 1 FROM ids LIMIT ${PRODUCTS * REVIEWS_PER_PRODUCT}
  )
  INSERT INTO reviews SELECT n, n % ${PRODUCTS}, 1 + n * n % 97 % 5 FROM ids;

  CREATE INDEX reviews_by_product ON reviews (product);`;

const PRODUCT_PAGE = `
  SELECT products.id, name, cents, count(*) AS reviews, avg(stars) AS rating
  FROM products JOIN reviews ON reviews.product = products.id
  WHERE products.id = ?`;

export interface Product {
  id: number;
  name: string;
  cents: number;
  reviews: number;
  rating: number;
}

/** A SQLite database of products and their reviews, in this process. */
export class Shop {
  readonly #database = new Database(':memory:');
  readonly #page;

  constructor() {
    this.#database.exec(SCHEMA);
    this.#page = this.#database.prepare(PRODUCT_PAGE);
  }

  /** One query. A trace may hold any keys, so each is hashed to a product. */
  product(key: string): Product {
    let id = 0;
    for (let at = 0; at < key.length; at++) id = (id * 31 + key.charCodeAt(at)) % PRODUCTS;
    // libsql adds a field of its own to each row.
    const { name, cents, reviews, rating } = this.#page.get(id) as Product;
    return { id, name, cents, reviews, rating };
  }

  close(): void {
    this.#database.close();
  }
}
