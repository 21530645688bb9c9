import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { JobReactorModule } from 'job-reactor/nestjs';
import { Mail } from './mail.js';
import { Smtp } from './smtp.js';

@Module({
  // On memory storage, unless JR_STORAGE names another.
  imports: [JobReactorModule.forRoot({ port: false, logLevel: 'error', node: { concurrency: 20 } })],
  providers: [Mail, Smtp],
})
class AppModule {}

async function main() {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
  app.enableShutdownHooks();
  console.log(await app.get(Mail).welcome('ada@example.com'));
  await app.close();
}

void main();
