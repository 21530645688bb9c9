# The image of docker-compose.yml, for both the app and its nodes. Its context is the repository's root.
FROM node:22-slim
WORKDIR /app
COPY . .
RUN npm ci
USER node
WORKDIR /app/examples/express-report
CMD ["node", "app.mjs"]
