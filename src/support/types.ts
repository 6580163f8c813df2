/** `NoInfer`, which TypeScript has only from 5.4 on. It works only on a bare type parameter. */
export type NoInference<T> = [T][T extends unknown ? 0 : never];
