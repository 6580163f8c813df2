import { setTimeout as delay } from 'node:timers/promises';
import {
  BadRequestException,
  Body,
  Controller,
  Get,
  Inject,
  Injectable,
  NotFoundException,
  Param,
  ParseIntPipe,
  Put,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import {
  Cacheable,
  CacheEvict,
  CacheInterceptor,
  CachePolicy,
  RateLimit,
  RateLimitGuard,
} from 'tierkeep/nestjs';

const QUERY_TIME = 200;

interface Product {
  id: number;
  name: string;
  price: number;
}

/** Stands for a slow database. */
@Injectable()
export class Products {
  readonly #rows: Product[] = [
    { id: 1, name: 'Kettle', price: 30 },
    { id: 2, name: 'Teapot', price: 18 },
  ];

  async list(): Promise<Product[]> {
    return delay(QUERY_TIME, structuredClone(this.#rows));
  }

  @Cacheable({ name: 'product', ttl: '5m' })
  async find(id: number): Promise<Product> {
    return delay(QUERY_TIME, { ...this.#row(id) });
  }

  @CacheEvict({ name: 'product', key: (id: number) => id, tags: ['product-list'] })
  async setPrice(id: number, price: number): Promise<Product> {
    return { ...Object.assign(this.#row(id), { price }) };
  }

  #row(id: number): Product {
    const row = this.#rows.find((each) => each.id === id);
    if (row === undefined) throw new NotFoundException(`There is no product ${id}.`);
    return row;
  }
}

@Controller('products')
@UseGuards(RateLimitGuard)
export class ProductsController {
  // tsx emits no parameter types, so the token is named. Under the Nest CLI the type is enough.
  constructor(@Inject(Products) private readonly products: Products) {}

  @Get()
  @UseInterceptors(CacheInterceptor)
  @CachePolicy({ tags: ['product-list'], public: true })
  list(): Promise<Product[]> {
    return this.products.list();
  }

  @Get(':id')
  find(@Param('id', ParseIntPipe) id: number): Promise<Product> {
    return this.products.find(id);
  }

  @Put(':id')
  @RateLimit({ limit: 3, window: '1m' })
  setPrice(@Param('id', ParseIntPipe) id: number, @Body('price') price: unknown): Promise<Product> {
    if (typeof price !== 'number' || !Number.isFinite(price) || price < 0) {
      throw new BadRequestException('Send JSON such as {"price": 25}.');
    }
    return this.products.setPrice(id, price);
  }
}
